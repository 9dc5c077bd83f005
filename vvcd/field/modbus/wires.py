"""What carries RTU frames, and the choice of link for a site's entry."""

import asyncio
import errno
import os
import termios
from collections.abc import Callable
from contextlib import closing, suppress

import serial

from vvcd.field.modbus.link import Link, NoReplyError, NotSentError
from vvcd.field.modbus.rtu import RtuLink
from vvcd.field.modbus.tcp import TcpLink, abandon_after, reason
from vvcd.site import Device, Endpoint, address_of

BITS_PER_BYTE = 11  # with start, parity and stop bits
FRAME_GAP_BYTES, LEAST_FRAME_GAP_S = 3.5, 0.002  # the silence that parts two frames


def link_to(entry: Endpoint) -> Link:
    if isinstance(entry, Device) and entry.serial_port:
        return RtuLink(SerialWire(entry))
    if isinstance(entry, Device) and entry.framing == "rtu":
        return RtuLink(TcpWire(*address_of(entry)))
    return TcpLink(*address_of(entry))


class _Listener(asyncio.Protocol):
    def __init__(self, received: Callable[[bytes], None], lost: Callable[[], None]) -> None:
        self._received, self._lost = received, lost

    def data_received(self, data: bytes) -> None:
        self._received(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._lost()


class TcpWire:
    byte_s = 0.0

    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._transport: asyncio.Transport | None = None

    async def open(
        self, timeout_s: float, received: Callable[[bytes], None], lost: Callable[[], None]
    ) -> None:
        try:
            async with asyncio.timeout(timeout_s):
                self._transport, _ = await asyncio.get_running_loop().create_connection(
                    lambda: _Listener(received, lost), self._host, self._port
                )
        except (OSError, ValueError) as error:
            where = f"{self._host}:{self._port}"
            raise NotSentError(f"cannot connect to {where}: {reason(error)}") from None

    async def send(self, frame: bytes, timeout_s: float) -> None:
        if self._transport is None or self._transport.is_closing():
            raise NotSentError("the connection was closed")
        abandon_after(self._transport, timeout_s)
        self._transport.write(frame)

    def close(self) -> None:
        transport, self._transport = self._transport, None
        if transport:
            transport.set_protocol(asyncio.Protocol())  # its end is no news to a later connection
            transport.abort()


class SerialWire:
    def __init__(self, entry: Device) -> None:
        self._entry = entry
        self.byte_s = BITS_PER_BYTE / entry.baud
        self._port: serial.Serial | None = None

    async def open(
        self, timeout_s: float, received: Callable[[bytes], None], lost: Callable[[], None]
    ) -> None:
        entry = self._entry
        # A pseudo-terminal, as the simulator or a virtual port makes, refuses any parity.
        virtual = os.path.realpath(entry.serial_port or "").startswith("/dev/pts/")
        try:
            port = self._port = serial.Serial(
                entry.serial_port,
                entry.baud,
                parity="N" if virtual else entry.parity[0].upper(),
                stopbits=entry.stop_bits,
                exclusive=True,  # two masters on one line would take each other's replies
            )
        except (OSError, ValueError, termios.error) as error:
            raise NotSentError(f"cannot open {entry.serial_port}: {_trouble(error)}") from None

        def read() -> None:
            try:
                data = os.read(port.fileno(), 4096)
            except BlockingIOError:
                return None
            except OSError:
                data = b""
            return received(data) if data else lost()

        asyncio.get_running_loop().add_reader(port.fileno(), read)

    async def send(self, frame: bytes, timeout_s: float) -> None:
        await asyncio.sleep(max(FRAME_GAP_BYTES * self.byte_s, LEAST_FRAME_GAP_S))
        try:
            if self._port:
                os.write(self._port.fileno(), frame)
        except OSError as error:
            raise NoReplyError(f"cannot write to its port: {reason(error)}") from None

    def close(self) -> None:
        port, self._port = self._port, None
        if port:
            asyncio.get_running_loop().remove_reader(port.fileno())
            with closing(port), suppress(termios.error):  # it may have been unplugged
                port.reset_output_buffer()


def _trouble(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.EAGAIN:
        return "another program is using it"
    return reason(error) if number else "it is no serial port, or does not take these settings"
