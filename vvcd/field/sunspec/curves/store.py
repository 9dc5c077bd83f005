"""What the two SunSpec models that store volt-var curves have in common.

vvcd marks each curve of its own with a checksum of the points, in a register that changes nothing.
So it knows them after a crash, and never takes one that the owner has edited for its own.
"""

import struct
import zlib
from abc import ABC, abstractmethod
from typing import NamedTuple

from vvcd.field.sunspec.modes import Switch
from vvcd.field.sunspec.points import ABSENT, Page
from vvcd.values import OwnerSettings

OF_WATTS, OF_VARS, OF_SPARE_VARS, OF_VA = range(4)  # what a curve's vars are a percentage of
POINTS = 4  # in a curve of IEEE 1547
_IN_PROGRESS, _FAILED = 0, 2


class Stored(NamedTuple):
    """A curve as the registers have it."""

    points: tuple[int, ...] = ()  # a voltage, its vars, the next voltage, and so on
    base: int = ABSENT
    response: int = ABSENT
    priority: int = ABSENT
    v_ref: int = ABSENT
    auto_v_ref: int = ABSENT
    auto_v_ref_s: int = ABSENT

    def acts_like(self, other: "Stored") -> bool:
        return self[:-1] == other[:-1]

    @property
    def data(self) -> bytes:
        return struct.pack(">" + "Hh" * (len(self.points) // 2), *self.points)

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.data)


def points_in(data: bytes, count: int) -> tuple[int, ...]:
    return struct.unpack_from(">" + "Hh" * count, data) if 4 * count <= len(data) else ()


class Store(ABC):
    """It keeps nothing but its page. `saved` is what `shown` or `guess` once gave."""

    switch: Switch
    bases: tuple[int, ...]  # those that vvcd can write, the preferred first
    seconds_per_count: float  # of a curve's time to 90% of a step
    why_unfit = ""

    def __init__(self, page: Page, count: int, lease_s: int) -> None:
        self.page, self.numbers, self._lease_s = page, range(1, count + 1), lease_s

    @property
    def enabled(self) -> bool:
        return bool(self.page.get(self.switch[1], 0) & 1)

    @property
    def adopting(self) -> bool:
        return self.page.get("AdptCrvRslt") == _IN_PROGRESS

    @property
    def refused(self) -> bool:
        return self.page.get("AdptCrvRslt") == _FAILED

    @property
    def on_our_timer(self) -> bool:
        return self.page.get("RvrtTms") == self._lease_s

    @abstractmethod
    def stored(self, number: int) -> Stored: ...

    @abstractmethod
    def live(self) -> Stored: ...

    @abstractmethod
    def is_marked(self) -> bool:
        """The live curve bears vvcd's mark."""

    @abstractmethod
    def seems_ours(self) -> bool:
        """It may have lost its mark, but all else is as vvcd leaves it."""

    def puts_vars_first(self, curve: Stored) -> bool | None:
        """None if its curves have no say in that."""
        return None

    def adopts_ours(self) -> bool:
        """A curve of vvcd's is on its way."""
        return False

    @abstractmethod
    def has_lapsed(self) -> bool:
        """Its timer has ended a curve of vvcd's, and nobody has chosen one since."""

    @abstractmethod
    def why_no_timer(self, owner_on: bool) -> str:
        """Why the end of a lease would not bring the owner's behaviour back."""

    @abstractmethod
    def shown(self, before: OwnerSettings | None) -> OwnerSettings:
        """The owner's settings, while the live curve is theirs. `before` has their timer, if vvcd
        has been at it since.
        """

    @abstractmethod
    def guess(self) -> tuple[OwnerSettings, bool]:
        """The owner's settings and whether volt-var was on, from what vvcd left on the device."""

    @abstractmethod
    def owners(self, saved: OwnerSettings) -> Stored: ...

    @abstractmethod
    async def prepare(self, curve: Stored, saved: OwnerSettings, owner_on: bool) -> int:
        """Store a curve without putting it in force, and give its number."""

    @abstractmethod
    async def choose(self, number: int) -> None: ...

    @abstractmethod
    async def bring_back(self, saved: OwnerSettings, owner_on: bool) -> None: ...

    @abstractmethod
    def is_back(self, saved: OwnerSettings) -> bool: ...

    @abstractmethod
    async def tidy(self, saved: OwnerSettings) -> None:
        """Once the owner's curve is back, put its timer back too."""
