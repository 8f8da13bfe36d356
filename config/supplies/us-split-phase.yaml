# A North American home on a 120/240 V split-phase service, which has two lines, L1 and L2.
# Each charger loads both lines. Change the passwords and the topic, then:
#   sitegate check config/supplies/us-split-phase.yaml
site:
  name: home
  timezone: America/Chicago
  grid: split_phase
  voltage_v: 240           # between the lines
  fuse_a: 100              # the main breaker
  continuous_factor: 0.8   # charging is a continuous load, so each line is held to 80 A
  reserve_a: 60            # the most that the house alone draws on a line

tariff:
  buy: 0.16

chargers:
  - {id: CP1, max_kw: 11.52, phases: 1, wiring: [L1, L2], password: change-me-0000001}   # 48 A
  - {id: CP2, max_kw: 9.6, phases: 1, wiring: [L1, L2], password: change-me-0000002}     # 40 A

# The meter sends two currents.
meters:
  - {id: main, role: grid, stale_seconds: 10, mqtt: {profile: json, topic: home/main}}

ocpp: {host: 127.0.0.1, port: 9000}   # 0.0.0.0 lets chargers on the network in
mqtt: {host: 127.0.0.1, port: 1883, embedded: true}
