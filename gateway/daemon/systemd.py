"""Tells systemd that the gateway is ready, and feeds its watchdog."""

import math
import os
import socket
import time
from contextlib import suppress


class Notifier:
    """Sends sd_notify(3) messages. Without systemd it does nothing."""

    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")  # the planner's process must not inherit it
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        period_us = os.environ.get("WATCHDOG_USEC", "")
        self._every_s = int(period_us) / 4e6 if period_us.isdecimal() else math.inf
        self._fed_s = -math.inf

    def say(self, *states: str) -> None:
        """Send states such as `READY=1`. A message that cannot be sent is dropped."""
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:
                sender.sendto("\n".join(states).encode(), self._address)

    def reloading(self) -> None:
        self.say("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def feed_watchdog(self) -> None:
        """Tell systemd that the control loop is running, at most four times in each watchdog period."""
        if self._every_s < math.inf and time.monotonic() - self._fed_s >= self._every_s:
            self._fed_s = time.monotonic()
            self.say("WATCHDOG=1")
