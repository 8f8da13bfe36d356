"""The driver for charging stations: their connections, sessions and charging profiles."""
