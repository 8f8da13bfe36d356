# yaml-language-server: $$schema=$schema
#
# A sitegate site. Power is in kW, and positive means consuming. After each edit:
#   sitegate check <this file>
# A running gateway reloads this file on SIGHUP (systemctl reload sitegate).

site:
  name: site                # used in MQTT topics
  timezone: $timezone
$supply  fuse_a: $fuse_a # the main fuse, per phase
  reserve_a: $reserve_a # the most that the building alone draws on a phase; kept free if the meter or gateway fails
  # import_limit_kw: 17
  # export_limit_kw: 10

tariff:
  buy: 0.25                 # per kWh; or the name of a price column, such as `price` below
  # sell: 0.08
  # vat: 0.21
  # peak_price: 3           # per kW of the highest hour, each month

# prices: {api: energy-charts, area: NL}   # or {file: prices.csv}, with the columns start and price (per kWh)

# Point each charger at ws://<this box>:9000/ocpp/<id>, with its id as the user and this password.
chargers:
  - id: CP1
$charger    password: "$first"
  # - {id: CP2, $other_charger, password: "$second"}

# With a grid meter, cars can use all the headroom that the building leaves. `sitegate probe` shows what it reads.
meters:
  - id: main
    role: grid
$meter    mqtt: {profile: json, topic: site/main}
    # modbus: {profile: eastron-sdm630, host: 192.0.2.10}

# A battery or PV inverter on one phase needs `wiring`, as a charger does.
# batteries:
#   - {id: battery, capacity_kwh: 10, charge_kw: 5, discharge_kw: 5, modbus: {profile: sunspec, host: 192.0.2.11}}
# pv:
#   - {id: roof, rated_kw: 8, curtail_price: 0, modbus: {profile: sunspec, host: 192.0.2.12}}
# water_heaters:
#   - {id: tank, max_kw: 2, max_off_minutes: 120, mqtt: {profile: shelly, topic: shelly-tank}}

ocpp: {host: 0.0.0.0, port: 9000}

# The status page. Changes need the token, and so does reading if the host is not a loopback address.
http: {host: 127.0.0.1, port: 8080, token: "$token"}

mqtt:
  embedded: true            # false: connect to a broker such as Mosquitto, at this host
  host: 127.0.0.1           # 0.0.0.0 lets devices on the network in, and needs the account below
  port: 1883
  # username: sitegate
  # password: "$broker"
  # home_assistant: true

# storage: {path: /var/lib/sitegate/site.db}   # unset: beside this file
# log: {format: json, level: info}
