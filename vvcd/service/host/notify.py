"""Tell systemd how the process is doing, as sd_notify(3) does. Without systemd, do nothing."""

import asyncio
import math
import os
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from vvcd.escaping import printable

PINGS_PER_PERIOD = 4  # systemd advises two; four leave most of the period for a slow cycle
EXTENSION_S = 30  # the time that is asked for, again and again, while a stop is under way


class Notifier:
    """Call `alive()` from the loop whose progress matters, at least every `interval_s`."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self.supervised = bool(address)
        usec = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        period_s = int(usec) / 1e6 if ours and usec.isdecimal() and int(usec) else math.inf
        self.interval_s = period_s / PINGS_PER_PERIOD  # infinite when there is no watchdog
        self._pinged_s = -math.inf
        self._status = ""

    def ready(self) -> None:
        self._send("READY=1")

    def alive(self) -> None:
        now = time.monotonic()
        if math.isfinite(self.interval_s) and now - self._pinged_s >= self.interval_s / 2:
            self._pinged_s = now
            self._send("WATCHDOG=1")

    def status(self, text: str) -> None:
        """The line that `systemctl status` shows."""
        if text != self._status:
            self._status = text
            self._send(f"STATUS={printable(text)}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    @asynccontextmanager
    async def vouching(self, limit_s: float) -> AsyncIterator[None]:
        """Around long work: feed the watchdog and put off a stop's time-out, up to `limit_s`."""

        async def vouch() -> None:
            end_s = time.monotonic() + limit_s
            while time.monotonic() < end_s:
                self.alive()
                self._send(f"EXTEND_TIMEOUT_USEC={EXTENSION_S * 10**6}")
                await asyncio.sleep(min(self.interval_s, EXTENSION_S / PINGS_PER_PERIOD))

        task = asyncio.create_task(vouch())
        try:
            yield
        finally:
            task.cancel()

    def _send(self, message: str) -> None:
        if self._address:
            # A supervisor that has gone, or is not reading, must never hold up control.
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)
