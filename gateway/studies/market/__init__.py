"""Replays a battery on past day-ahead and imbalance prices."""
