"""What users see and command: HTTP routes, the status page, MQTT state and user commands."""
