site: {name: home-18, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home1}
tariff: {buy: spot, sell: spot, grid_fee: 0.04, vat: 0.21}
chargers:
- {id: car, max_kw: 7.4, unserved_price: 1, phases: 1}
pv:
- {id: roof, forecast_kw: sun8, rated_kw: 8, curtail_price: 0, control: on_off}
storage_heaters:
- {id: store, max_kw: 4, capacity_kwh: 24, heat_demand_kw: 0.8}
series: ../series.csv
