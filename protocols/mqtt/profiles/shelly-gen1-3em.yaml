# The first-generation Shelly 3EM. `topic` is like shellies/shellyem3-AA0001.
values:
  power_kw:
    - {topic: $topic/emeter/0/power, scale: 0.001}
    - {topic: $topic/emeter/1/power, scale: 0.001}
    - {topic: $topic/emeter/2/power, scale: 0.001}
  import_kwh:
    - {topic: $topic/emeter/0/total, scale: 0.001}
    - {topic: $topic/emeter/1/total, scale: 0.001}
    - {topic: $topic/emeter/2/total, scale: 0.001}
  export_kwh:
    - {topic: $topic/emeter/0/total_returned, scale: 0.001}
    - {topic: $topic/emeter/1/total_returned, scale: 0.001}
    - {topic: $topic/emeter/2/total_returned, scale: 0.001}
  current_l1_a: {topic: $topic/emeter/0/current}
  current_l2_a: {topic: $topic/emeter/1/current}
  current_l3_a: {topic: $topic/emeter/2/current}
  online: {topic: $topic/online}
