# A Zigbee2MQTT plug. `topic` is like zigbee2mqtt/plug1.
values:
  power_kw: {path: power, scale: 0.001}
  import_kwh: {path: energy}
  on: {path: state}
  online: {topic: $topic/availability, path: state}
commands:
  on: {topic: $topic/set, payload: '{"state":"ON"}'}
  off: {topic: $topic/set, payload: '{"state":"OFF"}'}
  poll: {topic: $topic/get, payload: '{"state":""}'}
