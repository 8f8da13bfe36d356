# Victron GX with ESS in mode 2, Venus OS 3.50 or later, without Dynamic ESS.
# It takes a grid setpoint. Register 2716 holds one in RAM; writing the stored one, 2700, would wear out the flash.
unit: 100
readings:
  power_kw: {address: 842, type: int16, scale: 0.001}
  soc: {address: 843, type: uint16, scale: 0.01}
battery:
  grid_kw:
    - {address: 820, type: int16, scale: 0.001}
    - {address: 821, type: int16, scale: 0.001}
    - {address: 822, type: int16, scale: 0.001}
  renew_seconds: 2
  set:
    - {address: 2716, type: int32, per_kw: 1000}
  release:
    - {address: 2716, type: int32, copy_of: {address: 2700, type: int16}}
