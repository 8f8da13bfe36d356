"""A battery on the day-ahead and imbalance markets (Garoufalos, Eindhoven 2013)."""
