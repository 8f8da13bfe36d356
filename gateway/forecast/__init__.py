"""Forecasts of load, generation, heat demand and charging sessions, learned from the site's own ledger."""
