"""The application: command line, site file, daemon, metering, control and simulation."""

__all__: list[str] = []
