"""A battery on the day-ahead and imbalance markets (Garoufalos, Eindhoven 2013, whose chapters are cited).

Level 1 fixes a schedule on the day-ahead prices (`day`). Level 2 deviates from it in each quarter-hour (`policy`), on a
forecast of the imbalance prices (`spreads`).
"""
