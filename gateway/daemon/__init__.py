"""Runs the gateway: start-up, reloading, the control loop, and the wiring of its supervised services."""
