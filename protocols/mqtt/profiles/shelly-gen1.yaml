# A first-generation Shelly relay or plug. `topic` is like shellies/shellyplug-s-AA0001.
values:
  power_kw: {topic: $topic/relay/$channel/power, scale: 0.001}
  import_kwh: {topic: $topic/relay/$channel/energy, scale: 0.0000166666666667}  # watt-minutes
  on: {topic: $topic/relay/$channel}
  tripped: {topic: $topic/relay/$channel}
  online: {topic: $topic/online}
commands:
  on: {topic: $topic/relay/$channel/command, payload: "on"}
  off: {topic: $topic/relay/$channel/command, payload: "off"}
