site: {name: home-11, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home1}
tariff: {buy: spot, sell: spot, grid_fee: 0.04, vat: 0.21}
chargers:
- {id: car, max_kw: 11, unserved_price: 1}
heat_pumps:
- {id: pump, max_kw: 3, outdoor_c: outdoor, loss_kw_per_degree: 0.2, time_constant_hours: 30, min_c: 19.5, max_c: 22}
series: ../series.csv
