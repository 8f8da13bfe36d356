"""Measurements, each beside a baseline. They are run by hand, never by `make test`."""
