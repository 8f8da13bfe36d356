# The grid under the sites of street-fleet.yaml, which are its only loads.
# docs/how-to/network-study.md has the four commands.
grid_file: grid-19.yaml
timezone: Europe/Amsterdam
limits: {min_voltage_pu: 0.9, max_voltage_pu: 1.1}
request: {fleet_price: 0.10}
