# DSMR-reader's JSON telegram, with its default keys. `topic` is like dsmr/json. Currents are in whole amperes.
values:
  power_kw:
    - {path: electricity_currently_delivered}
    - {path: electricity_currently_returned, scale: -1}
  current_l1_a: {path: phase_power_current_l1}
  current_l2_a: {path: phase_power_current_l2}
  current_l3_a: {path: phase_power_current_l3}
  import_kwh: [{path: electricity_delivered_1}, {path: electricity_delivered_2}]
  export_kwh: [{path: electricity_returned_1}, {path: electricity_returned_2}]
