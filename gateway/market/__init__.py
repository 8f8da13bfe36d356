"""Live trading with a battery, entered at `service.py`."""
