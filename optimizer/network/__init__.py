"""Studies of a distribution grid: the power flow, flexibility requests, local markets and battery sizing.

`grid` has the AC power flow. `request` buys flexibility and `sizing` places batteries, both by linear programs that
`guard` keeps within the grid's limits. `clearing` clears a market by cone programs.

Arrays are by node or gauge, and then by period, and consuming is positive. A gauge is a quantity that has a limit: a
node's voltage in per unit, or a branch's current as a share of its rating.
"""
