# sitegate's own JSON format, for devices and scripts whose payloads can be chosen freely.
values:
  power_kw: {path: power_kw}
  current_l1_a: {path: current_a.0|current_l1_a}
  current_l2_a: {path: current_a.1|current_l2_a}
  current_l3_a: {path: current_a.2|current_l3_a}
  import_kwh: {path: import_kwh}
  export_kwh: {path: export_kwh}
  soc: {path: soc}
  temperature_c: {path: temperature_c}
  on: {path: on}
expires: true
commands:
  on: {topic: $topic/set, payload: '{"on": true}'}
  off: {topic: $topic/set, payload: '{"on": false, "for_seconds": $seconds}'}
  setpoint: {topic: $topic/set, payload: '{"on": true, "setpoint_c": $setpoint_c, "for_seconds": $seconds}'}
  limit: {topic: $topic/set, payload: '{"on": true, "limit_kw": $limit_kw, "for_seconds": $seconds}'}
  setpoint_and_limit:
    topic: $topic/set
    payload: '{"on": true, "setpoint_c": $setpoint_c, "limit_kw": $limit_kw, "for_seconds": $seconds}'
