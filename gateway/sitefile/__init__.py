"""Reads and validates the site file, and the series, price and session tables that go with it."""
