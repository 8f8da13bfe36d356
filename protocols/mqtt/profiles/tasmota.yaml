# Tasmota with its default topic layout. `topic` is the device's own, such as heater1.
# TimedPower needs firmware 13.4 or later. A restart forgets the timer, so set PowerOnState 1 on a heater.
# Set TelePeriod to 10 on a meter.
messages:
  - {topic: tele/$topic/SENSOR}
  - {topic: tele/$topic/STATE}
  - {topic: stat/$topic/RESULT}
values:
  power_kw: {path: ENERGY.Power, scale: 0.001}
  current_l1_a: {path: ENERGY.Current.0}
  current_l2_a: {path: ENERGY.Current.1}
  current_l3_a: {path: ENERGY.Current.2}
  import_kwh: {path: ENERGY.Total}
  on: {path: POWER$relay|POWER}
  online: {topic: tele/$topic/LWT}
expires: true
commands:
  on: {topic: cmnd/$topic/Backlog0, payload: TimedPower$relay; Power$relay ON}  # TimedPower clears the timer
  off: {topic: cmnd/$topic/TimedPower$relay, payload: "$milliseconds,OFF"}
