# amsreader's JSON, classic or flat, on one topic or on one for each list.
hourly_counters: true
messages:
  - {topic: $topic}
  - {topic: $topic/list1}
  - {topic: $topic/list2}
  - {topic: $topic/list3}
  - {topic: $topic/list4}
values:
  power_kw:
    - {path: data.P|P, scale: 0.001}
    - {path: data.PO|PO, scale: -0.001}
  current_l1_a: {path: data.I1|I1}
  current_l2_a: {path: data.I2|I2, zero_is_unknown: true}  # some meters do not measure it
  current_l3_a: {path: data.I3|I3}
  import_kwh: {path: data.tPI|tPI}
  export_kwh: {path: data.tPO|tPO}
  online: {topic: $topic/status}
