"""Work that runs outside the daemon: backtests, market replays, fleets, networks and the simulator."""
