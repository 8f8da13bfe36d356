# SMA Sunny Tripower Smart Energy. Enable its Modbus server first. Its setpoint is positive for discharging.
unit: 3
readings:
  power_kw:
    - {address: 31393, type: uint32, scale: 0.001}
    - {address: 31395, type: uint32, scale: -0.001}
  soc: {address: 30845, type: uint32, scale: 0.01}
  import_kwh: {address: 31397, type: uint64, scale: 0.001}
  export_kwh: {address: 31401, type: uint64, scale: 0.001}
battery:
  renew_seconds: 30
  set:
    - {address: 40151, type: uint32, value: 802}  # external control
    - {address: 40149, type: int32, per_kw: -1000}
  release:
    - {address: 40151, type: uint32, value: 803}
