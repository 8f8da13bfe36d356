"""What every other package may use: the clock, the log, alarms, validation and time series."""
