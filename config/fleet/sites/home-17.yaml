site: {name: home-17, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home1}
tariff: {buy: spot, sell: spot, grid_fee: 0.08, vat: 0.21}
batteries:
- {id: battery, capacity_kwh: 14, charge_kw: 7.0, discharge_kw: 7.0, throughput_price: 0.02}
heat_pumps:
- {id: pump, max_kw: 3, outdoor_c: outdoor, loss_kw_per_degree: 0.3, time_constant_hours: 30, min_c: 19.5, max_c: 22}
series: ../series.csv
