site: {name: home-23, timezone: Europe/Amsterdam, import_limit_kw: 17, load_kw: home1}
tariff: {buy: spot, sell: spot, grid_fee: 0.08, vat: 0.21}
water_heaters:
- {id: tank, max_kw: 2, baseline_kw: tank1, shift_price: 0.004}
series: ../series.csv
