site: {name: home-8, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home2}
tariff: {buy: spot, sell: spot, grid_fee: 0.08, vat: 0.21}
chargers:
- {id: car, max_kw: 7.4, unserved_price: 1, phases: 1}
batteries:
- {id: battery, capacity_kwh: 10, charge_kw: 5.0, discharge_kw: 5.0, throughput_price: 0.01}
storage_heaters:
- {id: store, max_kw: 4, capacity_kwh: 24, heat_demand_kw: 0.8}
series: ../series.csv
