# A Norwegian garage on a 230 V IT supply, which has three lines and no neutral.
# Each charger lies between two lines, and loads both. Change the passwords and the topic, then:
#   sitegate check config/supplies/norway-it.yaml
site:
  name: garage
  timezone: Europe/Oslo
  grid: delta
  voltage_v: 230   # between lines
  fuse_a: 63       # per line
  reserve_a: 20    # the most that lights, ventilation and the gate draw on a line

tariff:
  buy: 1.20

# The pairs of lines take turns, so that the cars spread over all three.
chargers:
  - {id: CP1, max_kw: 7.36, phases: 1, wiring: [L1, L2], password: change-me-0000001}
  - {id: CP2, max_kw: 7.36, phases: 1, wiring: [L2, L3], password: change-me-0000002}
  - {id: CP3, max_kw: 7.36, phases: 1, wiring: [L3, L1], password: change-me-0000003}
  - {id: CP4, max_kw: 7.36, phases: 1, wiring: [L1, L2], password: change-me-0000004}
  - {id: CP5, max_kw: 7.36, phases: 1, wiring: [L2, L3], password: change-me-0000005}
  - {id: CP6, max_kw: 7.36, phases: 1, wiring: [L3, L1], password: change-me-0000006}

# A three-wire meter has no current for L2, and may send 0 for it. The gateway estimates that line.
meters:
  - {id: main, role: grid, unmeasured: L2, mqtt: {profile: json, topic: garage/main}}

ocpp: {host: 127.0.0.1, port: 9000}   # 0.0.0.0 lets chargers on the network in
mqtt: {host: 127.0.0.1, port: 1883, embedded: true}
