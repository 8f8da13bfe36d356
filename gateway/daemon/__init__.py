"""The running gateway: start-up, reload and the control loop."""
