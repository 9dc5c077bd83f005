"""What all simulated devices share: answering a request, and failing on demand."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from vvcd.field.driver import Clock
from vvcd.field.modbus.link import DEVICE_FAILURE, ILLEGAL_FUNCTION, ILLEGAL_VALUE, RefusedError
from vvcd.field.modbus.registers import (
    INPUT,
    WRITE_COIL,
    WRITE_REGISTER,
    WRITE_REGISTERS,
    Request,
    parse_request,
    refusal,
)

FaultKind = Literal[
    "lost_request",  # nothing happens
    "lost_reply",  # it acts, and says nothing
    "late_reply",  # it acts, and answers after `delay_s` real seconds; in memory, never
    "late_action",  # it says nothing, and acts after `delay_s` on the rack's clock
    "junk_reply",  # it acts, and its reply is cut short
    "exception",  # it answers with `code`; if that is 4 or 11, which promise nothing, it acts
    "hang_up",  # it acts, and the connection is closed
]


@dataclass(frozen=True)
class Fault:
    kind: FaultKind
    code: int = DEVICE_FAILURE
    delay_s: float = 5


class Faulty:
    """A device or a gateway. Its faults strike alike in memory and over TCP."""

    def __init__(self) -> None:
        self.dead = False  # a device says nothing; a gateway takes no connection
        # Sees each request's PDU, and may choose a fault for it.
        self.interfere: Callable[[bytes], Fault | None] | None = None

    def inject(
        self, fault: Fault, on: Literal["any", "read", "write"] = "any", times: float = 1
    ) -> None:
        """Spoil the next requests of one sort. `times` may be infinite."""

        def interfere(pdu: bytes) -> Fault | None:
            nonlocal times
            if on == ("write" if pdu[0] <= INPUT else "read"):
                return None
            times -= 1
            if times <= 0:
                self.interfere = None
            return fault

        self.interfere = interfere


class Device(Faulty):
    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self.frozen = False  # its measurements keep their last values
        self.gain = 1.0  # on the volts that it reports
        self.local = False  # a switch on its panel refuses writes
        self.refuses_function: int | None = None  # 6 or 16, for a single register
        self.writes = 0  # requests received, whether or not it obeyed
        self.on_write: Callable[[Request], None] | None = None
        self._clock = clock
        self._lease_ends_s = math.inf

    def respond(self, pdu: bytes) -> bytes:
        request = parse_request(pdu)
        if request is None:
            return refusal(pdu, ILLEGAL_VALUE if pdu[0] <= WRITE_REGISTERS else ILLEGAL_FUNCTION)
        function, address, size, _ = request
        if self._clock() >= self._lease_ends_s:
            self._expire()
        try:
            if function <= INPUT:
                data = self._read(function, address, size)
                return bytes((function, len(data))) + data
            self.writes += 1
            if self.on_write:
                self.on_write(request)
            if self.local or function not in (WRITE_COIL, WRITE_REGISTER, WRITE_REGISTERS):
                return refusal(pdu, ILLEGAL_FUNCTION)
            if function == self.refuses_function and size == 1:
                return refusal(pdu, 2)
            self._write(request)
        except RefusedError as error:
            return refusal(pdu, error.code)
        return pdu[:5]

    def tick(self, now_s: float) -> None:
        if now_s >= self._lease_ends_s or (self.local and self._lease_ends_s < math.inf):
            self._expire()

    def _left_s(self) -> float:
        return 0 if self._lease_ends_s == math.inf else self._lease_ends_s - self._clock()

    def _expire(self) -> None:
        self._lease_ends_s = math.inf

    def _read(self, table: int, address: int, count: int) -> bytes:
        raise NotImplementedError

    def _write(self, request: Request) -> None:
        raise RefusedError(ILLEGAL_FUNCTION)
