site: {name: home-19, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home2}
tariff: {buy: spot, sell: spot, grid_fee: 0.04, vat: 0.21}
chargers:
- {id: car, max_kw: 11, unserved_price: 1}
pv:
- {id: roof, forecast_kw: sun4, rated_kw: 4, curtail_price: 0, control: on_off}
batteries:
- {id: battery, capacity_kwh: 5, charge_kw: 2.5, discharge_kw: 2.5, throughput_price: 0.01}
water_heaters:
- {id: tank, max_kw: 2, baseline_kw: tank2, shift_price: 0.004}
series: ../series.csv
