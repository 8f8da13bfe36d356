site:
  name: tutorial
  fuse_a: 25
  reserve_a: 16
tariff:
  buy:
    - {value: 0.15, from: "22:00", to: "06:00"}
    - {value: 0.35}
chargers:
  - {id: CP1, max_kw: 11, wiring: [L1, L2, L3], password: tutorial-password}
drivers:
  - {tag: DEMO, priority: true}
meters:
  - {id: main, role: grid, mqtt: {profile: json, topic: tutorial/main}}
ocpp: {host: 127.0.0.1, port: 9000}
http: {host: 127.0.0.1, port: 8080}
mqtt: {embedded: true, port: 1883}
