site: {name: home-5, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home1}
tariff: {buy: spot, sell: spot, grid_fee: 0.08, vat: 0.21}
chargers:
- {id: car, max_kw: 11, unserved_price: 1}
pv:
- {id: roof, forecast_kw: sun8, rated_kw: 8, curtail_price: 0, control: on_off}
batteries:
- {id: battery, capacity_kwh: 14, charge_kw: 7.0, discharge_kw: 7.0, throughput_price: 0.01}
water_heaters:
- {id: tank, max_kw: 2, baseline_kw: tank1, shift_price: 0.004}
series: ../series.csv
