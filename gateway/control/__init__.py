"""Load management: turns the site's state and the plan's targets into commands that keep every limit.

The package does no I/O and reads no clock, so the daemon and the backtest run the same code. Start with `step`, which
gives the order of the rules, and `layout`, which explains the constraints that they all work on.
"""
