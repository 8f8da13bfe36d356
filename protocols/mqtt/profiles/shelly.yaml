# A Shelly relay or plug of the second generation or later. `topic` is its prefix.
messages:
  - {topic: "$topic/status/switch:$channel"}
  - {topic: $topic/events/rpc, root: "params.switch:$channel"}
  - {topic: $topic/sitegate$channel/rpc, root: result}
values:
  power_kw: {path: apower, scale: 0.001}
  import_kwh: {path: aenergy.total, scale: 0.001}
  on: {path: output}
  tripped: {path: errors}
  online: {topic: $topic/online}
expires: true
commands:
  on:
    topic: $topic/rpc
    payload: '{"id":1,"src":"$topic/sitegate$channel","method":"Switch.Set","params":{"id":$channel,"on":true}}'
  off:
    topic: $topic/rpc
    payload: '{"id":1,"src":"$topic/sitegate$channel","method":"Switch.Set","params":{"id":$channel,"on":false,"toggle_after":$seconds}}'
  poll:
    topic: $topic/rpc
    payload: '{"id":2,"src":"$topic/sitegate$channel","method":"Switch.GetStatus","params":{"id":$channel}}'
