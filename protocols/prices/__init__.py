"""Reads day-ahead and imbalance prices from downloaded files, messages and APIs."""
