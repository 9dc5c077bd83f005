"""Numbers in registers: how they are encoded, and how scattered ones are read in few requests."""

import struct
from array import array
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

COILS, DISCRETE_INPUTS, HOLDING, INPUT = 1, 2, 3, 4  # each table by the function that reads it
WRITE_COIL, WRITE_REGISTER, WRITE_REGISTERS = 5, 6, 16
MAX_READ, MAX_WRITE = 125, 123

RANGES = {
    "h": (-(2**15), 2**15 - 1),
    "H": (0, 2**16 - 1),
    "i": (-(2**31), 2**31 - 1),
    "I": (0, 2**32 - 1),
}
HEAD = struct.Struct(">BHH")  # how every request starts: function, address, and count or value


def is_write(request: bytes) -> bool:
    return request[0] > INPUT


class Cell(NamedTuple):
    """Where one number is kept."""

    address: int  # on the wire, from 0
    code: str = "H"  # its type, as the struct module writes it
    table: int = HOLDING

    @property
    def end(self) -> int:
        return self.address + struct.calcsize(">" + self.code) // 2


def encode(code: str, value: float, low_word_first: bool = False) -> bytes:
    if low_word_first:
        return _swap_bytes(struct.pack("<" + code, value))
    return struct.pack(">" + code, value)


def _swap_bytes(data: bytes) -> bytes:
    """Swapping within each word turns low-word-first numbers into little-endian ones, and back."""
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


class Read(NamedTuple):
    request: bytes
    reply_head: bytes
    reply_size: int
    bits: int  # how many coils or discrete inputs it asks for


def read_of(table: int, address: int, count: int) -> Read:
    bits = count if table in (COILS, DISCRETE_INPUTS) else 0
    size = (bits + 7) // 8 or 2 * count
    return Read(HEAD.pack(table, address, count), bytes([table, size]), size + 2, bits)


def widen_bits(reply: bytes, count: int) -> bytes:
    """A reply of bits, with one register in the place of each."""
    bits = int.from_bytes(reply[2:], "little")
    return reply[:2] + struct.pack(f">{count}H", *(bits >> n & 1 for n in range(count)))


class Block:
    """The requests that fetch some cells, and one compiled format that decodes their replies."""

    def __init__(
        self,
        cells: Sequence[Cell],
        max_read: int = MAX_READ,
        max_skip: int = MAX_READ,
        low_word_first: bool = False,
    ) -> None:
        ordered = sorted(set(cells), key=lambda cell: (cell.table, cell.address))
        runs: list[list[Cell]] = []
        for cell in ordered:
            run = runs[-1] if runs and runs[-1][0].table == cell.table else None
            if run and cell.address < run[-1].end:
                raise ValueError(f"two values overlap at wire address {cell.address}")
            near = run and cell.address - run[-1].end <= max_skip
            if run and near and cell.end - run[0].address <= max_read:
                run.append(cell)
            else:
                runs.append([cell])
        self.reads = [read_of(r[0].table, r[0].address, r[-1].end - r[0].address) for r in runs]
        layout = "<" if low_word_first else ">"
        for run in runs:
            at = run[0].address - 1  # the head of a reply is as long as one register
            for cell in run:
                layout += f"{2 * (cell.address - at)}x{cell.code}"
                at = cell.end
        self._unpack = struct.Struct(layout).unpack
        self._low_word_first = low_word_first
        place = {cell: index for index, cell in enumerate(ordered)}
        self._reorder = None if ordered == list(cells) else itemgetter(*map(place.get, cells))

    def decode(self, replies: bytes) -> tuple[Any, ...]:
        """The cells' values, in the order in which they were given."""
        values = self._unpack(_swap_bytes(replies) if self._low_word_first else replies)
        return self._reorder(values) if self._reorder else values


class Request(NamedTuple):
    """A request as a server sees it."""

    function: int
    address: int
    size: int  # in registers or bits
    data: bytes  # what a write carries


@lru_cache(maxsize=1024)  # a master asks the same at every poll
def parse_request(pdu: bytes) -> Request | None:
    """None if it is malformed."""
    if len(pdu) < HEAD.size:
        return None
    function, address, count = HEAD.unpack_from(pdu)
    if function == WRITE_REGISTERS:
        whole = 0 < count <= MAX_WRITE and len(pdu) == 6 + 2 * count and pdu[5] == 2 * count
        return Request(function, address, count, pdu[6:]) if whole else None
    if len(pdu) != HEAD.size:
        return None
    if function in (WRITE_COIL, WRITE_REGISTER):
        return Request(function, address, 1, pdu[3:])
    return Request(function, address, count, b"") if 0 < count <= MAX_READ else None


def refusal(pdu: bytes, code: int) -> bytes:
    return bytes([pdu[0] | 0x80, code])
