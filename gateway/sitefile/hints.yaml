# The description of every site file key, by the section's name in the JSON Schema. Editors show it beside the key,
# and `make docs` copies it into the manual. Types, ranges and fixed defaults come from the code; say here what
# happens when a key without a default is left out.

SiteFile:
  site: The grid connection.
  planning: How plans are made.
  tariff: What energy costs.
  circuits: Parts of the installation with a `limit_kw`, a `fuse_a` or both.
  chargers: OCPP 1.6J charging stations.
  batteries: Stationary batteries.
  pv: Solar inverters.
  chp: Combined heat and power units.
  water_heaters: Tanks whose heating can be delayed.
  space_heaters: Room heaters. An activation is a time away from the setpoint.
  heat_pumps: Heat pumps.
  storage_heaters: Heaters that store heat for later.
  meters: Electricity meters.
  cars: What to assume when the driver has said nothing. Unset values are learned.
  drivers: Known drivers.
  series: Path of the series file, read again when it changes.
  prices: Day-ahead prices, from exactly one of `file`, `topic` and `api`.
  storage: The ledger, an SQLite database.
  control: Load management.
  log: Logging to standard error.
  ocpp: The server for chargers.
  http: The server for the status page and API.
  mqtt: The MQTT broker. Without this section, the gateway runs its embedded broker.
  market: Trading with a battery.
  oscp: A grid operator that speaks OSCP 2.0.
  buyers: Parties that may request flexibility.

ConnectionEntry:
  name: Names the site in topics
  timezone: Local time zone, such as `Europe/Amsterdam`
  import_limit_kw: Highest import
  export_limit_kw: Highest export
  fuse_a: Main fuse, per phase
  continuous_factor: &continuous Share of the fuse that may be used; 0.8 in North America
  grid: "Type of supply. Default: `wye`"
  phases: Number of lines
  voltage_v: Line to neutral on `wye`, otherwise between lines; 240 by default on `split_phase`
  max_imbalance_a: Highest difference between two lines' currents
  load_kw: Forecast of all unlisted load; 0 in `sitegate plan` if unset
  reserve_a: The building's highest current per phase, heaters included; kept free if the meter or gateway fails

Planning:
  step_minutes: "Period length, which must divide an hour. Default: the series' step, or 15 when running"
  time_limit_seconds: Limit for one solve
  improve_seconds: "Limit for improving a plan already found. Default: no limit, or 5 when running"
  goal: What to minimise first
  peak_hours: 1 when `least_import` applies, otherwise 0
  balance_method: How `balance` is reached

Tariff:
  buy: Import price
  sell: Export price
  grid_fee: Fee on imports
  tax: Tax on imports
  vat: VAT on what is paid to the grid
  subscribed_kw: Subscribed power, as an hourly mean
  overconsumption_price: Price of import above `subscribed_kw`
  peak_price: Price per kW of each billing period's peak
  peak_so_far_kw: Peak already reached in this billing period
  expected_peak_kw: Peak that will be reached anyway; learned if unset
  peak_period: "Billing period. Default: the whole series, or `month` when running"
  peak_basis: Interval over which the peak is averaged
  dynamic_capacity: A lower import limit at certain times

DynamicCapacity:
  limit_kw: That limit
  peak_hours: 1 when it applies, otherwise 0

CircuitEntry:
  id: &id Unique name
  parent: The circuit that feeds it
  limit_kw: Highest power
  fuse_a: Fuse, per phase
  continuous_factor: *continuous
  reserve_a: Highest current per phase of its other loads

ChargerEntry:
  <<: &asset
    id: Unique name, used in logs, topics and exports
    circuit: The circuit that feeds it
    phases: Number of phases; a device between two lines has one
    wiring: The line on each phase, or the two lines of one phase. Without it, a single phase counts on all
  max_kw: Highest power per connector
  min_kw: "Lowest charging power. Default: 6 A, or 5 kW on DC"
  current_type: On `dc`, powers are those at the outlet
  efficiency: From the grid to a DC outlet, where the default is 0.92
  allow_pause: Whether a session survives a pause; false by default on DC
  phase_switching: It may be told to use one phase or three
  voltage_v: "Default: the voltage across its wiring, or 230 to neutral if the site has no `grid`"
  connectors: Number of connectors
  station_kw: Limit for all connectors together
  control: "`on_off` allows only full power or none; `none` is never limited"
  shift_price: Cost per kWh and hour of delay
  unserved_price: "Cost of energy missing at departure. Default: dearer than any charging"
  password: For Basic authentication, with the charger's id as user
  allow_no_password: Accept the charger without a password
  floor_a: "Fallback limit, as far as it fits; 0 or at least 6. Default: the lowest charging current"
  cars: Replaces the site's `cars`
  ocpp: Settings for the charger's model

Quirks:
  preset: Defaults for a known model
  identity: 'Last part of its URL, or `""` for `/`. Default: its id'
  rate_unit: Unit of limits; `auto` asks the charger and prefers A
  profile_kind: Kind of charging profile
  stack_level: Stack level of profiles
  max_periods: "Periods per profile. Default: as reported"
  timezone: Zone of timestamps that name none
  energy_scale: Multiplies counters; 1000 for kWh labelled as Wh
  sample_seconds: Sampling interval to request
  configure: Allow changing its metering settings
  clear_profiles: Remove charging profiles that an earlier backend left, the station's maximum included
  verify: Check limits against its composite schedule
  require_subprotocol: Refuse a charger that does not offer `ocpp1.6`
  needs_floor: A stored 0 A ends its sessions, so it gets a fallback limit first

BatteryEntry:
  <<: *asset
  capacity_kwh: Capacity
  charge_kw: Highest charging power
  discharge_kw: Highest discharging power
  charge_efficiency: Charging efficiency
  discharge_efficiency: Discharging efficiency
  min_soc: Lowest state of charge
  max_soc: Highest state of charge
  initial_soc: &initial_soc Starting state of charge, unless measured
  final_soc: "Lowest state at the plan's end. Default: `initial_soc`, or none with `stored_price`"
  stored_price: Value of energy gained by the plan's end
  throughput_price: Wear cost of energy in or out
  charge_taper_soc: Above this, charging power falls linearly to zero
  discharge_taper_soc: Below this, discharging power falls likewise
  inverter_efficiency: Up to 12 points of an efficiency curve
  ageing: Wear cost by cycle depth and age
  modbus: &address How to reach it

EfficiencyPoint:
  load: Share of rated power, ending at 1
  efficiency: Multiplies both efficiencies at that load

Ageing:
  replacement_price: Price per kWh of capacity
  segments: Number of depth segments
  stress_factor: Share of life that one full cycle uses
  stress_exponent: Exponent of a cycle's depth
  calendar_years: Idle life; enables calendar ageing
  calendar_base: Calendar ageing rate when empty
  calendar_soc: Additional rate when full
  tuning_factor: Multiplies both kinds of ageing

GeneratorEntry:
  <<: *asset
  forecast_kw: Expected output, as a positive number
  rated_kw: Rated power
  curtail_price: Cost of curtailed energy. Without it, nothing is curtailed
  control: How it is curtailed; all but `smooth` need `rated_kw`
  steps: Allowed shares of `rated_kw`
  modbus: *address
  mqtt: Instead of `modbus`

WaterHeaterEntry:
  <<: &heater
    <<: *asset
    max_kw: Rated electrical power
    mqtt: *address
  baseline_kw: Consumption when left to its thermostat
  max_off_minutes: Longest delay of a heating run
  min_rest_minutes: Gap between a delayed run and the next
  flex_allowed: 1 when delays are allowed, otherwise 0
  shift_price: Cost per hour of mean delay

SpaceHeaterEntry:
  <<: *heater
  heat_loss_kw: Heat that the room loses
  kwh_per_degree: The room's heat capacity
  setpoint_c: Normal temperature
  min_c: &min_c Lowest temperature
  max_c: &max_c Highest temperature
  initial_c: &initial_c "Starting temperature. Default: the setpoint"
  flex_allowed: 1 when activations are allowed, otherwise 0
  max_activations_per_day: Limit per local day
  max_activation_minutes: Longest activation
  min_rest_minutes: Shortest gap between activations
  activation_price: Cost per hour of activation

HeatPumpEntry:
  <<: *heater
  min_kw: Lowest running power
  can_stop: Allow switching it off
  cop: Coefficient of performance
  outdoor_c: Outdoor temperature
  loss_kw_per_degree: Heat loss per degree above outdoors
  time_constant_hours: The building's thermal time constant
  min_c: *min_c
  max_c: *max_c
  setpoint_c: "Normal temperature. Default: the middle of the band"
  initial_c: *initial_c

StorageHeaterEntry:
  <<: *heater
  capacity_kwh: Heat it can store
  heat_demand_kw: Heat drawn from it
  loss_per_hour: Share of stored heat lost hourly
  charge_allowed: 1 when it may charge, otherwise 0
  initial_soc: *initial_soc
  final_soc: "Lowest state at the plan's end. Default: `initial_soc`"
  control: "`none` leaves it uncontrolled"

Meter:
  unmeasured: A line whose current it does not measure
  id: *id
  role: "`grid` and `circuit` meters guard a fuse; others are only recorded"
  circuit: The circuit that it guards
  stale_seconds: Age at which a reading stops counting
  max_kw: "Highest plausible power. Default: twice the main fuse, or 1000"
  modbus: *address
  mqtt: Instead of `modbus`

Cars:
  stay_hours: Length of a stay
  energy_kwh: &energy Energy needed

Driver:
  tag: RFID tag
  departure: Usual departure, such as `"07:30"`
  energy_kwh: *energy
  priority: Charge first, at any price

Prices:
  column: Their column name in the tariff
  file: Price file, read again when it changes
  topic: Topic whose messages are whole price files
  api: Provider to ask
  area: Bidding zone, required for an API; an EIC code for `entsoe`
  token: Required for `entsoe`
  base_url: Address of a mirror of the API, to which the source's path (`/api`, `/price` or `/v1/marketdata`) is added

Storage:
  path: "Its file. Default: the site file's name with `.db`"
  raw_days: How long raw readings are kept

Control:
  phase_switch_minutes: Least time between two phase switches of one car
  lease_seconds: Validity of an expiring limit or command
  turn_minutes: A car's turn when not all can charge
  read_only: Record and plan, but send no commands. Nothing then guards the fuse. Chargers keep earlier fallback limits

Log:
  format: Line format
  level: Lowest level logged

Ocpp:
  host: &host Address to listen on
  port: &port TCP port
  tls: Serve `wss://`
  rfid_tags: "Tags that may charge, in any letter case. Default: all"

Http:
  host: *host
  port: *port
  token: Access token of at least 16 characters
  tls: Serve `https://`

Mqtt:
  host: The broker's address
  port: *port
  embedded: Be the broker (IPv4 only, no TLS). Prefer Mosquitto in production
  username: Required of all clients by the embedded broker, which needs one beyond loopback
  password: That account's password
  tls: Connect with TLS; also set `port`
  ca_file: &ca_file "Trusted certificates. Default: the system's"
  prefix: "Start of all topics. Default: `sitegate/<site.name>`"
  home_assistant: Announce devices to Home Assistant
  discovery_prefix: Home Assistant's discovery topic

Market:
  battery: The battery that trades, if there are several
  gate_closure: Local deadline for tomorrow's schedule
  imbalance_topic: Topic with imbalance prices
  imbalance_file: File with imbalance prices. With neither, the site keeps to its schedule
  past_prices_file: Earlier day-ahead prices, for learning
  stale_minutes: Age of the newest imbalance price at which balancing stops

Oscp:
  group_id: "The whole site's group. Default: `site.name`"
  token: The grid operator's fixed token, which needs no registration
  registration_token: Token A, with which the grid operator registers once
  operator_url: Where messages go, until a registration says otherwise
  operator_token: Token for `operator_url`
  register_with_operator: Register there, with `operator_token` as token A
  own_url: The gateway's public address, required for registration
  heartbeat_seconds: Heartbeat interval to request; 0 for none
  host: Address to listen on, with `port`
  port: "Separate port for grid operators and buyers. Default: `http.port`"
  tls: Serve `https://` on that port
  ca_file: *ca_file
  mqtt: Also exchange messages over MQTT
  advise_only: Command nothing, and only send the optimal capacity

Buyer:
  name: *id
  role: Kind of buyer
  token: Its token for HTTP
  mqtt: Accept its requests over MQTT

ModbusAddress:
  profile: &profile A shipped profile or `.yaml` file
  host: Address, for TCP
  port: *port
  rtu_over_tcp: For a transparent serial converter
  serial: Serial device, instead of `host`
  baudrate: Serial speed
  parity: Serial parity
  stopbits: Serial stop bits
  pause_seconds: Pause between requests, for slow devices
  unit: "Unit id. Default: the profile's"
  poll_seconds: Interval between readings
  invert: &invert Reverse the sign of measured power, but never of setpoints

MqttAddress:
  profile: *profile
  topic: The device's topic prefix
  channel: Which relay of several
  values: Entries by quantity, added to or replacing the profile's
  invert: *invert

Term:
  topic: "Topic to read. Default: any of the profile's"
  path: JSON path with dots; empty for a bare value
  scale: Factor to the quantity's unit
  zero_is_unknown: Treat 0 as missing

Tls:
  certificate: Certificate chain, as PEM
  key: Private key, as PEM

Rule:
  value: A number or a column's name
  days: "Such as `mon-fri`. Default: all"
  months: "Such as `nov-mar`. Default: all"
  from: Local start time
  to: Local end time, which may be after midnight

Secret:
  text: The secret itself
  env: Environment variable that holds it
  file: File that holds it
