"""Trades with a battery on the day-ahead and imbalance markets while the gateway runs. Start at `service.py`.

There are three levels, after Garoufalos (Eindhoven 2013). `schedules` fixes each day's day-ahead schedule, `balancing`
chooses each quarter-hour's deviation from it, and `running_quarter` steers the grid power to the quarter-hour's target.
"""
