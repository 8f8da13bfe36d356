site: {name: depot-20, timezone: Europe/Amsterdam, import_limit_kw: 92, load_kw: office0}
tariff: {buy: spot, sell: spot, grid_fee: 0.03, peak_price: 0.1, peak_so_far_kw: 48}
chargers:
- {id: CP1, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP2, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP3, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP4, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP5, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP6, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP7, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP8, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP9, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP10, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP11, max_kw: 11, unserved_price: 2, shift_price: 0.001}
- {id: CP12, max_kw: 11, unserved_price: 2, shift_price: 0.001}
pv:
- {id: roof, forecast_kw: sun30, rated_kw: 30, curtail_price: 0, control: steps}
series: ../series.csv
