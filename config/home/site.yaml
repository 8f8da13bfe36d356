# A home with a charger, a battery, PV and a water heater. The series is made up. To see a plan:
#   sitegate plan config/home/site.yaml --sessions config/home/sessions.csv
site: {name: home, timezone: Europe/Oslo, import_limit_kw: 14, export_limit_kw: 5,
       fuse_a: 25, reserve_a: 16, load_kw: load}
tariff: {buy: spot, sell: spot, grid_fee: 0.04, vat: 0.25, subscribed_kw: 7, overconsumption_price: 0.1}
series: series.csv

chargers:
  - {id: garage, max_kw: 11, password: change-me-0000001}
batteries:
  - {id: battery, capacity_kwh: 10, charge_kw: 5, discharge_kw: 5, throughput_price: 0.01,
     modbus: {host: 127.0.0.1, port: 5020, unit: 1}}
pv:
  - {id: roof, forecast_kw: pv, rated_kw: 8, curtail_price: 0, modbus: {host: 127.0.0.1, port: 5020, unit: 2}}
water_heaters:
  - {id: tank, max_kw: 2, baseline_kw: tank, max_off_minutes: 120, min_rest_minutes: 180, mqtt: {topic: home/tank}}
meters:
  - {id: main, role: grid, mqtt: {topic: home/main}}

ocpp: {host: 127.0.0.1}
