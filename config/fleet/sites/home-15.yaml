site: {name: home-15, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home1}
tariff: {buy: spot, sell: spot, grid_fee: 0.04, vat: 0.21}
chargers:
- {id: car, max_kw: 11, unserved_price: 1}
batteries:
- {id: battery, capacity_kwh: 10, charge_kw: 5.0, discharge_kw: 5.0, throughput_price: 0.01}
water_heaters:
- {id: tank, max_kw: 2, baseline_kw: tank1, shift_price: 0.004}
series: ../series.csv
