site: {name: home-7, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home3}
tariff: {buy: spot, sell: spot, grid_fee: 0.04, vat: 0.21}
pv:
- {id: roof, forecast_kw: sun4, rated_kw: 4, curtail_price: 0, control: on_off}
batteries:
- {id: battery, capacity_kwh: 10, charge_kw: 5.0, discharge_kw: 5.0, throughput_price: 0.005}
water_heaters:
- {id: tank, max_kw: 2, baseline_kw: tank3, shift_price: 0.004}
series: ../series.csv
