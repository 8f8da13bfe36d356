"""Wire and file formats: turns bytes into typed readings, and commands into bytes. Callers supply the time."""

__all__: list[str] = []
