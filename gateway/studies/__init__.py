"""Work that runs outside the daemon: back-tests, market replays, fleets, networks and the simulator."""
