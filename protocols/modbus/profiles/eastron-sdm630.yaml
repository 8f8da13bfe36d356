# Eastron SDM630.
table: input
readings:
  power_kw: {address: 52, type: float32, scale: 0.001}
  current_l1_a: {address: 6, type: float32}
  current_l2_a: {address: 8, type: float32}
  current_l3_a: {address: 10, type: float32}
  import_kwh: {address: 72, type: float32}
  export_kwh: {address: 74, type: float32}
