# A shop with a 150 kW DC charger and two AC chargers, on a 400 V supply.
# At full power the DC charger draws 229 A on each line. Change the passwords and the topic, then:
#   sitegate check config/supplies/dc-charger.yaml
site:
  name: shop
  timezone: Europe/Berlin
  grid: wye
  voltage_v: 230   # line to neutral
  fuse_a: 250      # per line
  reserve_a: 100   # the most that the shop alone draws on a line

tariff:
  buy: 0.27

chargers:
  - id: DC1
    current_type: dc
    max_kw: 150          # at the outlet, as is min_kw
    min_kw: 5
    efficiency: 0.95     # the grid gives the outlet's power divided by this
    wiring: [L1, L2, L3]
    floor_a: 80          # the fallback limit, on each line of the supply: 52 kW at the outlet
    password: change-me-0000001
  - {id: CP1, max_kw: 22.08, wiring: [L1, L2, L3], password: change-me-0000002}
  - {id: CP2, max_kw: 22.08, wiring: [L2, L3, L1], password: change-me-0000003}

meters:
  - {id: main, role: grid, stale_seconds: 10, mqtt: {profile: json, topic: shop/main}}

ocpp: {host: 127.0.0.1, port: 9000}   # 0.0.0.0 lets chargers on the network in
mqtt: {host: 127.0.0.1, port: 1883, embedded: true}
