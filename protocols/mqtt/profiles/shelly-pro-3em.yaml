# Shelly Pro 3EM in its three-phase profile. `topic` is its prefix.
# Its counters add the phases without netting them, so both can exceed the utility meter's.
messages:
  - {topic: "$topic/status/em:0"}
  - {topic: "$topic/status/emdata:0"}
  - {topic: $topic/events/rpc, root: "params.em:0"}
  - {topic: $topic/events/rpc, root: "params.emdata:0"}
values:
  power_kw: {path: total_act_power, scale: 0.001}
  current_l1_a: {path: a_current}
  current_l2_a: {path: b_current}
  current_l3_a: {path: c_current}
  import_kwh: {path: total_act, scale: 0.001}
  export_kwh: {path: total_act_ret, scale: 0.001}
  online: {topic: $topic/online}
