# A Zigbee2MQTT thermostat. `topic` is like zigbee2mqtt/hall. On release it returns to the site file's setpoint.
values:
  power_kw: {path: power, scale: 0.001}
  import_kwh: {path: energy}
  temperature_c: {path: local_temperature}
  setpoint_c: {path: occupied_heating_setpoint}
  on: {path: system_mode}
  online: {topic: $topic/availability, path: state}
commands:
  on: {topic: $topic/set, payload: '{"system_mode":"heat","occupied_heating_setpoint":$own_setpoint_c}'}
  off: {topic: $topic/set, payload: '{"system_mode":"off"}'}
  setpoint: {topic: $topic/set, payload: '{"system_mode":"heat","occupied_heating_setpoint":$setpoint_c}'}
  poll: {topic: $topic/get, payload: '{"system_mode":"","occupied_heating_setpoint":""}'}
