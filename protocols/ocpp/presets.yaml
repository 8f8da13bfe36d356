# Settings by charger model, from public reports. None has been tried on hardware.
abb-terra-ac: {configure: false}  # firmware up to 1.8.21 accepts any measurand, then reboots in a loop
easee: {sample_seconds: 30}
go-e: {rate_unit: A}
grizzl-e: {require_subprotocol: false}
huawei-scharger: {rate_unit: W, needs_floor: true}
openevse-4.2: {energy_scale: 1000}  # reports kWh labelled as Wh
wallbox: {profile_kind: relative}
