# The site for compose.yaml. Change all above `storage` to fit your own.
site: {name: site, timezone: Europe/Amsterdam, fuse_a: 25, reserve_a: 13}
tariff: {buy: 0.25}
chargers:
  - {id: CP1, max_kw: 11, password: {file: /run/secrets/charger_password}}
meters:
  - {id: main, role: grid, mqtt: {topic: devices/meter}}

storage: {path: /var/lib/sitegate/site.db}
ocpp: {host: 0.0.0.0, port: 9000}
http: {host: 0.0.0.0, port: 8080, token: {file: /run/secrets/http_token}}
mqtt: {host: mosquitto, username: sitegate, password: {file: /run/secrets/mqtt_password}, home_assistant: true}
