"""Plans many sites under shared limits and requests, on the planner's own models.

`central` solves them as one model, and `admm` and `agent` solve them site by site. The methods are those of INVADE
D5.4, chapter 11, and InterFlex D5.6.
"""
