"""Models and solvers that turn a problem into a plan, with no I/O and no clock but the solver's time limit.

Start at `planner.make_plan`, which takes a `problem.Problem` and returns a `plan.Plan`. `assets`, `tariff` and `goals`
each add their part to a `model.SiteModel`, and `solver` solves it. `market`, `fleet` and `network` use the same models
for trading, for groups of sites and for distribution grids.

In the equations, p is power in kW and positive when consuming, h is the period's length in hours, and a prime marks a
value at the period's end. In the code, `t` is the index of a period.

The models follow INVADE D5.4 (2018; chapters 3 to 10, and chapter 11 for requests, fleets and grids) and InterFlex D5.6
(2018; sections 2.2 and 5.3, and chapters 3 to 5 for fleets).
"""

__all__: list[str] = []
