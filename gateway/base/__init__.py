"""Provides what every other gateway package may use: the clock, the log, alarms, validation and time series."""
