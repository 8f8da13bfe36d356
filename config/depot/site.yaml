# A depot with four chargers. Change the passwords and the topic, then:
#   sitegate check config/depot/site.yaml
#   sitegate run config/depot/site.yaml
site:
  name: depot
  timezone: Europe/Amsterdam
  import_limit_kw: 50
  fuse_a: 80       # per phase
  reserve_a: 35    # the most that the building alone draws on a phase

tariff:
  buy:
    - {value: 0.31, days: mon-fri, from: "07:00", to: "23:00"}
    - {value: 0.22}

# When cars leave and what they need is learned. To fix it instead: cars: {stay_hours: 10, energy_kwh: 25}

circuits:
  - {id: car-park, fuse_a: 40}

chargers:
  - {id: CP1, max_kw: 11, circuit: car-park, wiring: [L1, L2, L3], password: change-me-0000001}
  - {id: CP2, max_kw: 11, circuit: car-park, wiring: [L2, L3, L1], password: change-me-0000002}
  - {id: CP3, max_kw: 11, circuit: car-park, wiring: [L3, L1, L2], password: change-me-0000003}
  - {id: CP4, max_kw: 7.4, phases: 1, wiring: [L1], password: change-me-0000004}

meters:
  - {id: main, role: grid, stale_seconds: 10, mqtt: {profile: json, topic: depot/main}}

storage: {path: site.db}
ocpp: {host: 127.0.0.1, port: 9000}   # 0.0.0.0 lets chargers on the network in
mqtt: {host: 127.0.0.1, port: 1883, embedded: true}
