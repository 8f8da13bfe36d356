"""Wire and file formats: bytes to typed readings, commands to bytes. Callers supply the time."""

__all__: list[str] = []
