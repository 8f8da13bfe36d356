"""A Pyomo program with either-or rules, and the search that solves it on HiGHS.

`program` and `rules` state the problem, `search` solves it, `pauses` tidies the result, and `highs` and `instance` talk
to HiGHS.
"""
