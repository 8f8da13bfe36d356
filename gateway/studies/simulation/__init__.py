"""A simulated site, which meets the daemon only on sockets and shares only its clock."""
