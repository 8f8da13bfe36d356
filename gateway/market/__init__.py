"""Trading with a battery: in the daemon, entered at `service.py`, and in a replay, at `replay.py`."""
