"""MQTT: the client, the embedded broker, and the payloads of meters and switched loads."""
