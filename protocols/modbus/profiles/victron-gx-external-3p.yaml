# Victron GX with ESS under external control (mode 3), on 3 phases. `unit` is the VE.Bus device: 227 on a Cerbo.
# The setpoint acts at the AC input, so loads on the AC output count as the battery's.
unit: 227
readings:
  power_kw: {unit: 100, address: 842, type: int16, scale: 0.001}
  soc: {unit: 100, address: 843, type: uint16, scale: 0.01}
battery:
  expires: true  # after 60 s according to the manual; users report 10 s
  renew_seconds: 4
  set:
    - {unit: 100, address: 2902, type: uint16, value: 3, stored: true}
    - {address: 96, type: int32, per_kw: 333.33333333}
    - {address: 98, type: int32, per_kw: 333.33333333}
    - {address: 100, type: int32, per_kw: 333.33333333}
  release:  # for a site that was in mode 3 already
    - {address: 96, type: int32, value: 0}
    - {address: 98, type: int32, value: 0}
    - {address: 100, type: int32, value: 0}
