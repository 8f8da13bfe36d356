# 21 homes and 3 depots on two feeders of one transformer. All of it is made up. Try:
#   sitegate fleet plan config/fleet/fleet.yaml
#   sitegate fleet relieve config/fleet/fleet.yaml
zones:
- {id: transformer, import_limit_kw: 130, export_limit_kw: 30}
- {id: north, parent: transformer, import_limit_kw: 75}
- {id: south, parent: transformer, import_limit_kw: 75}
requests:
- id: evening-peak
  role: grid_operator
  zone: north
  blocks:
  - {start: '2027-04-13T21:00+02:00', end: '2027-04-13T22:00+02:00', up_kw: 8}
- id: morning-surplus
  role: balance_party
  blocks:
  - {start: '2027-04-13T09:00+02:00', end: '2027-04-13T10:00+02:00', down_kw: 25}
sites:
- {file: sites/home-1.yaml, zone: north, sessions: sites/home-1.csv}
- {file: sites/home-2.yaml, zone: north, sessions: sites/home-2.csv}
- {file: sites/home-3.yaml, zone: north, sessions: sites/home-3.csv}
- {file: sites/depot-4.yaml, zone: north, sessions: sites/depot-4.csv}
- {file: sites/home-5.yaml, zone: north, sessions: sites/home-5.csv}
- {file: sites/home-6.yaml, zone: north, sessions: sites/home-6.csv}
- {file: sites/home-7.yaml, zone: north}
- {file: sites/home-8.yaml, zone: north, sessions: sites/home-8.csv}
- {file: sites/home-9.yaml, zone: north}
- {file: sites/home-10.yaml, zone: north}
- {file: sites/home-11.yaml, zone: north, sessions: sites/home-11.csv}
- {file: sites/depot-12.yaml, zone: north, sessions: sites/depot-12.csv}
- {file: sites/home-13.yaml, zone: south, sessions: sites/home-13.csv}
- {file: sites/home-14.yaml, zone: south}
- {file: sites/home-15.yaml, zone: south, sessions: sites/home-15.csv}
- {file: sites/home-16.yaml, zone: south, sessions: sites/home-16.csv}
- {file: sites/home-17.yaml, zone: south}
- {file: sites/home-18.yaml, zone: south, sessions: sites/home-18.csv}
- {file: sites/home-19.yaml, zone: south, sessions: sites/home-19.csv}
- {file: sites/depot-20.yaml, zone: south, sessions: sites/depot-20.csv}
- {file: sites/home-21.yaml, zone: south, sessions: sites/home-21.csv}
- {file: sites/home-22.yaml, zone: south, sessions: sites/home-22.csv}
- {file: sites/home-23.yaml, zone: south}
- {file: sites/home-24.yaml, zone: south, sessions: sites/home-24.csv}
