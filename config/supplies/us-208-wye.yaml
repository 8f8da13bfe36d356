# A North American workplace on a 120/208 V wye service.
# Each charger lies between two lines, at 208 V. Change the passwords and the topic, then:
#   sitegate check config/supplies/us-208-wye.yaml
site:
  name: workplace
  timezone: America/Los_Angeles
  grid: wye
  voltage_v: 120           # line to neutral, which makes 208 V between lines
  fuse_a: 200              # the main breaker
  continuous_factor: 0.8   # charging is a continuous load, so each line is held to 160 A
  reserve_a: 90            # the most that the building alone draws on a line

tariff:
  buy:
    - {value: 0.34, from: "16:00", to: "21:00"}
    - {value: 0.19}

# 32 A at 208 V is 6.66 kW, whatever the charger's label says for 240 V.
chargers:
  - {id: CP1, max_kw: 6.66, phases: 1, wiring: [L1, L2], password: change-me-0000001}
  - {id: CP2, max_kw: 6.66, phases: 1, wiring: [L2, L3], password: change-me-0000002}
  - {id: CP3, max_kw: 6.66, phases: 1, wiring: [L3, L1], password: change-me-0000003}
  - {id: CP4, max_kw: 6.66, phases: 1, wiring: [L1, L2], password: change-me-0000004}
  - {id: CP5, max_kw: 6.66, phases: 1, wiring: [L2, L3], password: change-me-0000005}
  - {id: CP6, max_kw: 6.66, phases: 1, wiring: [L3, L1], password: change-me-0000006}
  - {id: CP7, max_kw: 6.66, phases: 1, wiring: [L1, L2], password: change-me-0000007}
  - {id: CP8, max_kw: 6.66, phases: 1, wiring: [L2, L3], password: change-me-0000008}
  - {id: CP9, max_kw: 6.66, phases: 1, wiring: [L3, L1], password: change-me-0000009}

meters:
  - {id: main, role: grid, stale_seconds: 10, mqtt: {profile: json, topic: workplace/main}}

ocpp: {host: 127.0.0.1, port: 9000}   # 0.0.0.0 lets chargers on the network in
mqtt: {host: 127.0.0.1, port: 1883, embedded: true}
