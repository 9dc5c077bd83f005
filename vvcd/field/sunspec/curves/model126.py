"""Model 126: one of the stored curves is chosen as the active one."""

import math
from functools import cache

from vvcd.field.modbus.link import FieldError
from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec.curves.store import OF_VARS, OF_WATTS, Store, Stored, points_in
from vvcd.field.sunspec.points import ABSENT, Page, Points, Values
from vvcd.field.sunspec.scan import Model
from vvcd.values import OwnerSettings

HEAD: Points = {
    "ActCrv": (2, "H"),
    "ModEna": (3, "H"),
    "WinTms": (4, "H"),
    "RvrtTms": (5, "H"),
    "NCrv": (7, "H"),
    "NPt": (8, "H"),
    "V_SF": (9, "h"),
    "DeptRef_SF": (10, "h"),
}
CURVE: Points = {
    "ActPt": (0, "H"),
    "DeptRef": (1, "H"),
    "V1": (2, "80s"),
    "CrvNam": (42, "16s"),
    "RmpTms": (50, "H"),
    "ReadOnly": (53, "H"),
}


@cache
def _layout(count: int) -> Points:
    return dict(HEAD) | {
        f"{number}.{name}": (12 + 54 * (number - 1) + at, code)
        for number in range(1, count + 1)
        for name, (at, code) in CURVE.items()
    }


def _mark(curve: Stored, owners_number: int, owner_on: bool) -> bytes:
    """Such as "vvcd 01+ 3fa2": the owner had curve 1, and had it on."""
    text = f"vvcd {owners_number:02}{'-+'[owner_on]} {curve.checksum & 0xFFFF:04x}"
    return text.encode().ljust(16, b"\0")


class Store126(Store):
    """The owner's curve stays where it is. Saved: 126, the timer, its number, the start delay."""

    switch = 126, "ModEna"
    bases = OF_VARS, OF_WATTS
    seconds_per_count = math.log(10) / math.log(20)  # it counts the seconds to 95%

    def __init__(self, page: Page, count: int, lease_s: int) -> None:
        super().__init__(page, count, lease_s)
        owners = self.guess()[0][2] if self.is_marked() or self.seems_ours() else self._active
        if not self._free(owners):
            self.why_unfit = "it stores no second curve that could be written"

    @property
    def _active(self) -> int:
        return int(self.page.get("ActCrv", 0))

    def _free(self, owners_number: int) -> list[int]:
        writable = [n for n in self.numbers if self.page.get(f"{n}.ReadOnly") != 1]
        return [number for number in writable if number != owners_number][-2:]

    def stored(self, number: int) -> Stored:
        get = self.page.get
        points = points_in(get(f"{number}.V1", b""), get(f"{number}.ActPt", 0))
        return Stored(points, get(f"{number}.DeptRef", 0) - 1, get(f"{number}.RmpTms", ABSENT))

    def live(self) -> Stored:
        return self.stored(self._active)

    def _name(self) -> bytes:
        return bytes(self.page.get(f"{self._active}.CrvNam", b""))

    def is_marked(self) -> bool:
        name, expected = self._name(), _mark(self.live(), 0, False)
        return name[:5] == expected[:5] and name[5:7].isdigit() and name[8:] == expected[8:]

    def seems_ours(self) -> bool:
        unnamed = not self._name().strip(b"\0\xff")
        return self.on_our_timer and unnamed and self._active in self._free(0)

    def has_lapsed(self) -> bool:
        return self.on_our_timer and not self._active

    def why_no_timer(self, owner_on: bool) -> str:
        if "RvrtTms" not in self.page:
            return "it has no timer that would end a curve"
        return "model 126 has no timer that is sure to bring the owner's curve back" * owner_on

    def shown(self, before: OwnerSettings | None) -> OwnerSettings:
        if before:
            return 126, before[1], self._active, before[3]
        period_s = 0 if self.on_our_timer else self.page.get("RvrtTms", 0)
        return 126, period_s, self._active, self.page.get("WinTms", 0)

    def guess(self) -> tuple[OwnerSettings, bool]:
        name = self._name() if self.is_marked() else _mark(Stored(), 0, False)
        return (126, 0, int(name[5:7]), 0), name[7:8] == b"+"

    def owners(self, saved: OwnerSettings) -> Stored:
        return self.stored(saved[2])

    async def prepare(self, curve: Stored, saved: OwnerSettings, owner_on: bool) -> int:
        free = self._free(saved[2])
        if not free:
            raise FieldError("it stores no second curve that could be written")
        number = free[0] if free[-1] == self._active else free[-1]  # an idle one, if there is one
        values: dict[str, int | bytes] = {f"{number}.V1": curve.data}
        values |= {f"{number}.ActPt": len(curve.points) // 2, f"{number}.DeptRef": curve.base + 1}
        values |= {f"{number}.RmpTms": curve.response}
        name: Values = {f"{number}.CrvNam": _mark(curve, saved[2], owner_on)}
        if "RvrtTms" not in self.page:
            values |= name  # nothing else would tell it from the owner's
        await self.page.wish({**name, "WinTms": 0})
        await self.page.insist(values, "does not keep the curve")
        return number

    async def choose(self, number: int) -> None:
        await self.page.write("ActCrv", number)

    async def bring_back(self, saved: OwnerSettings, owner_on: bool) -> None:
        await self.choose(saved[2])
        if owner_on and self.enabled:
            await self.page.write("ModEna", 1)  # a choice may wait for this, as in model 123
        await self.page.read_until(lambda: self.is_back(saved))

    def is_back(self, saved: OwnerSettings) -> bool:
        return self._active == saved[2]

    async def tidy(self, saved: OwnerSettings) -> None:
        await self.page.change({"WinTms": saved[3], "RvrtTms": saved[1]})


async def find(unit: Unit, model: Model, head: Page, lease_s: int) -> Store | str:
    """Its store, or why it cannot be read."""
    count = head.get("NCrv", 0)
    if not (count and {"ActCrv", "ModEna"} <= head.keys()):
        return "its volt-var model (126) is blank"
    if model.length != 10 + 54 * count:
        return "its volt-var model (126) has the wrong length for its curves"
    return Store126(await Page.find(unit, model, _layout(count)), count, lease_s)
