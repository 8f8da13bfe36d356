# The demo's depot. Its ports are filled in when it starts.
site: {name: demo, timezone: Europe/Amsterdam, import_limit_kw: 35, export_limit_kw: 12,
       fuse_a: 63, reserve_a: 30, load_kw: load}
tariff: {buy: buy, sell: sell, vat: 0.21}
planning: {time_limit_seconds: 5}
series: series.csv
cars: {stay_hours: 8, energy_kwh: 30}
chargers:
  - {id: CP1, max_kw: 11.04, password: $password}
  - {id: CP2, max_kw: 11.04, password: $password}
  - {id: CP3, max_kw: 11.04, password: $password}
  - {id: CP4, max_kw: 11.04, password: $password}
batteries:
  - {id: battery, capacity_kwh: 40, charge_kw: 15, discharge_kw: 15, throughput_price: 0.005,
     modbus: {host: 127.0.0.1, port: $modbus_port, unit: 1, poll_seconds: 60}}
pv:
  - {id: roof, forecast_kw: pv, rated_kw: 30, curtail_price: 0,
     modbus: {host: 127.0.0.1, port: $modbus_port, unit: 2, poll_seconds: 60}}
water_heaters:
  - {id: tank, max_kw: 3, baseline_kw: tank, max_off_minutes: 150, shift_price: 0.002, mqtt: {topic: demo/tank}}
meters:
  # The simulation moves a minute at a time, so its meter reports that often.
  - {id: main, role: grid, stale_seconds: 150, mqtt: {topic: demo/main}}
buyers:
  - {name: grid, role: grid_operator, mqtt: true}
ocpp: {host: 127.0.0.1, port: $ocpp_port}
http: {host: 127.0.0.1, port: $http_port, token: $token}
mqtt: {host: 127.0.0.1, port: $mqtt_port, embedded: true}
