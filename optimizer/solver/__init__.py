"""A Pyomo program with either-or rules, and the search that solves it on HiGHS."""
