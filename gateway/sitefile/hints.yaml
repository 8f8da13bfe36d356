# What an editor shows beside a key, wherever that key occurs.
id: The device's name in logs, topics and exports
timezone: Such as Europe/Amsterdam
fuse_a: Per phase
reserve_a: The most that other loads draw on a phase; kept free when the meter or the gateway fails
import_limit_kw: A number, a series column, or rules by time
export_limit_kw: A number, a series column, or rules by time
load_kw: Forecast of all that is not listed as an asset; learned if unset
buy: Per kWh; a number, a series column, or rules by time
sell: Per kWh; a number, a series column, or rules by time
vat: A share, such as 0.21
peak_price: Per kW of the billing period's highest hour
circuit: The id of the circuit that it hangs on
wiring: The site's phase on each of the charger's, such as [L2, L3, L1]
floor_a: What the charger falls back to without the gateway
password: "Text, {env: NAME} or {file: PATH}"
token: "Text, {env: NAME} or {file: PATH}"
unserved_price: Per kWh that a car lacks at its departure
throughput_price: Wear, per kWh in or out
curtail_price: Per kWh; only a generator that has one is curtailed
min_soc: From 0 to 1
max_soc: From 0 to 1
profile: The name of a shipped device profile, or a .yaml file
invert: Turns the sign of its power, so that positive is consuming
stale_seconds: After this long, a reading no longer counts
lease_seconds: How long a command lasts without renewal
read_only: Send no command. Nothing then guards the fuse.
embedded: Be the broker, rather than connect to one
series: A table with a column `time`, and the columns that this file names
