# The grid meter on a Victron GX. Set `unit` to the meter's unit id.
unit: 30
readings:
  power_kw:
    - {address: 2638, type: int32, scale: 0.001}
    - {address: 2640, type: int32, scale: 0.001}
    - {address: 2642, type: int32, scale: 0.001}
  current_l1_a: {address: 2617, type: int16, scale: 0.1}
  current_l2_a: {address: 2619, type: int16, scale: 0.1}
  current_l3_a: {address: 2621, type: int16, scale: 0.1}
  import_kwh: {address: 2634, type: uint32, scale: 0.01}
  export_kwh: {address: 2636, type: uint32, scale: 0.01}
