# Janitza meters with the common block at 19000, such as the UMG 96RM-E and B23.
readings:
  power_kw: {address: 19026, type: float32, scale: 0.001}
  current_l1_a: {address: 19012, type: float32}
  current_l2_a: {address: 19014, type: float32}
  current_l3_a: {address: 19016, type: float32}
  import_kwh: {address: 19068, type: float32, scale: 0.001}
  export_kwh: {address: 19076, type: float32, scale: 0.001}
