"""A simulated depot for the demo and the tests. It talks to the daemon over sockets, and shares only its clock."""
