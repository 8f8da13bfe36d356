"""Handles the limits of grid operators (OSCP) and the requests of flexibility buyers. Start at `service.py`."""
