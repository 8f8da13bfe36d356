"""The SQLite file: 15-minute energy, sessions, and the state that outlives a restart."""
