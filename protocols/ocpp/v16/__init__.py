"""OCPP 1.6J: translates its frames to and from the events and commands of `protocols.charging`."""
