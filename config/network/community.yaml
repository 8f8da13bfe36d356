# Four scenarios, each with and without voltage limits. They, the limits, the tariff and the price of shedding are
# those of the thesis that docs/explanation/networks.md names. It prints neither its grid nor its series, so the rest
# is made up.
#   sitegate network community config/network/community.yaml
grid_file: grid-villages.yaml
series: hours.csv
timezone: Europe/Amsterdam
limits: {min_voltage_pu: 0.9, max_voltage_pu: 1.1}
loads:
  - {bus: [M1, M2, M4, M5], power_kw: 600, reactive_kvar: 150, profile: homes}
  - {bus: [A2, A3, A4, A5, B2, B3, B4, B5], power_kw: 35, reactive_kvar: 10, profile: farms}
  - {bus: [A6, A7, A8, A9, B6, B7, B8, B9], power_kw: 30, reactive_kvar: 6, profile: homes}
pv:
  - {bus: [A7, A9, B7, B9], rated_kw: 30, profile: pv, curtail_price: 0}
community:
  price: price
  tariff_price: 0.05
  shedding_price: 20
  communities:
    - {id: A, bus: A1}
    - {id: B, bus: B1}
  generators:
    - {bus: [A4, B4], max_kw: 30, price: 0.15}
    - {bus: [A8, B8], max_kw: 20, price: 0.17}
  batteries:
    - {bus: [A4, B4], capacity_kwh: 60, charge_kw: 10, discharge_kw: 10, throughput_price: 0.01}
    - {bus: [A9, B9], capacity_kwh: 10, charge_kw: 3, discharge_kw: 3, throughput_price: 0.01}
