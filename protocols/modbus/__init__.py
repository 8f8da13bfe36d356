"""Modbus over TCP or a serial line: SunSpec devices, and devices whose registers a profile lists."""
