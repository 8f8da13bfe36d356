# A home on a 400 V supply, with a single-phase battery and a three-phase charger.
# Change the password, the topic and the battery's address, then:
#   sitegate check config/supplies/single-phase-battery.yaml
site:
  name: home
  timezone: Europe/Amsterdam
  grid: wye
  voltage_v: 230   # line to neutral
  fuse_a: 25       # per line
  reserve_a: 13    # the most that the house alone draws on a line

tariff:
  buy:
    - {value: 0.34, from: "07:00", to: "23:00"}
    - {value: 0.18}

chargers:
  - {id: CP1, max_kw: 11.04, wiring: [L1, L2, L3], password: change-me-0000001}

# At 4.6 kW the battery puts 20 A on L2, and nothing on the other lines.
batteries:
  - id: battery
    capacity_kwh: 10
    charge_kw: 4.6
    discharge_kw: 4.6
    phases: 1
    wiring: [L2]
    modbus: {profile: sunspec, host: 127.0.0.1, port: 5020}

meters:
  - {id: main, role: grid, stale_seconds: 10, mqtt: {profile: json, topic: home/main}}

ocpp: {host: 127.0.0.1, port: 9000}   # 0.0.0.0 lets chargers on the network in
mqtt: {host: 127.0.0.1, port: 1883, embedded: true}
