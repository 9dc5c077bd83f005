"""One set point of an inverter with its maker's own map: what it means, and what was there."""

import math
import struct
from collections.abc import Callable, Mapping, Sequence

from vvcd.field.mapped import fetch_if_there, put
from vvcd.field.modbus.link import FieldError
from vvcd.field.modbus.registers import RANGES, encode
from vvcd.field.modbus.unit import Unit
from vvcd.field.points import CODES, Setting
from vvcd.field.profile import Profile
from vvcd.values import PRETENCE

LOWEST_POWER_FACTOR = 0.8  # where most inverters' range ends
MOST_KVAR_PER_KW = math.tan(math.acos(LOWEST_POWER_FACTOR))

Ratings = Mapping[str, float]  # by unit: "kw", "kva" and "kvar"


def base_of(setting: Setting) -> str | None:
    """The rating that it is a percentage of."""
    return setting.unit.partition("percent_of_")[2] or None


def raw_for(setting: Setting, amount: float, ratings: Ratings, kw: float) -> float:
    """What to write for so many kvar or kW, while the inverter gives `kw`."""
    if setting.unit == "power_factor":
        factor = max(kw / math.hypot(kw, amount), LOWEST_POWER_FACTOR) if kw > 0 else 1
        raw = math.copysign(factor, amount) / setting.scale
        if abs(_fitted(setting, raw) * setting.scale) > 1 - 1e-6:
            raw = abs(raw)  # unity has no sign, and some refuse -1
        return _fitted(setting, raw)
    base = base_of(setting)
    return _fitted(setting, (100 * amount / ratings[base] if base else amount) / setting.scale)


def amount_of(setting: Setting, raw: float, ratings: Ratings, kw: float) -> float:
    """The kvar or kW that a register's value means."""
    value = raw * setting.scale
    if setting.unit == "power_factor":
        return max(kw, 0) * math.copysign(math.tan(math.acos(min(abs(value), 1) or 1)), value)
    base = base_of(setting)
    return value * ratings.get(base, 0) / 100 if base else value


def _fitted(setting: Setting, raw: float) -> float:
    if setting.type == "float32":
        return _as_float(int.from_bytes(encode("f", raw)))
    lowest, highest = RANGES[CODES[setting.type]]
    return min(max(round(raw), lowest), highest)


def _as_float(bits: int) -> float:
    return float(struct.unpack(">f", bits.to_bytes(4))[0])


class Control:
    """Puts a set point in force, and afterwards puts back what its registers held before."""

    def __init__(self, unit: Unit, profile: Profile, setting: Setting) -> None:
        self.setting = setting
        self.shown: tuple[float, ...] | None = None  # the set point, then each `enter` register
        self.written: float | None = None  # by this process, and perhaps still in force
        self.before: tuple[float, ...] | None = None  # `shown`, as the owner had it
        self._unit, self._profile = unit, profile
        self._block = profile.block_of([setting, *setting.enter])

    @property
    def exists(self) -> bool:
        return self.setting.write_only or self.shown is not None

    @property
    def entered(self) -> bool:
        """Its mode is on. Where two orders go to one register, the later one shows."""
        if self.shown is None:
            return False
        cell, enter = self._profile.cell, self.setting.enter
        wanted = {cell(order): order.raw for order in enter}
        return dict(zip(map(cell, enter), self.shown[1:], strict=True)) == wanted

    def shows(self, raw: float) -> bool:
        return self.shown is not None and self.shown[0] == raw and self.entered

    async def look(self) -> None:
        if not self.setting.write_only:
            self.shown = await fetch_if_there(self._unit, self._block)

    async def apply(self, raw: float, refresh: bool) -> None:
        """Without `refresh`, what already shows is not written again, as it may be in flash."""
        entered, shows = self.entered, self.shows(raw)
        self.written = raw
        if refresh or not shows:
            await put(self._unit, self._profile, self.setting, raw)
        for order in [] if entered else self.setting.enter:
            await put(self._unit, self._profile, order, order.raw)
        if not await self._comes_to(lambda: self.shows(raw)):
            raise FieldError(f"{PRETENCE}, but reads back other settings")

    async def undo(self, idle_raw: float | None) -> None:
        """Leave its mode for the owner's. If that is not known, the set point becomes idle."""
        cell, setting = self._profile.cell, self.setting
        raw, *modes = self.before or (idle_raw,)
        owners = dict(zip(map(cell, setting.enter), modes, strict=False))
        for order in setting.leave:
            await put(self._unit, self._profile, order, owners.get(cell(order), order.raw))
        if raw is not None:
            await put(self._unit, self._profile, setting, raw)

        def undone() -> bool:
            if self.before or not setting.enter:
                return self.shown == (self.before or (raw,))
            return not self.entered

        if not await self._comes_to(undone):
            raise FieldError(f"{PRETENCE}, but has not gone back to its own control")
        self.written = None

    async def _comes_to(self, shows: Callable[[], bool]) -> bool:
        if self.setting.write_only:
            return True
        await self._unit.read_back(self.look, lambda _: shows())
        return shows()

    @property
    def size(self) -> int:
        """Of its part in the owner's settings."""
        return 0 if self.setting.write_only else 1 + len(self.setting.enter)

    def packed(self) -> list[int]:
        """`before` as whole numbers, for the journal."""
        assert self.before
        raw, *modes = self.before
        whole = int.from_bytes(encode("f", raw)) if self.setting.type == "float32" else raw
        return [int(number) for number in (whole, *modes)]

    def unpack(self, numbers: Sequence[int]) -> None:
        raw, *modes = numbers
        self.before = _as_float(raw) if self.setting.type == "float32" else raw, *modes
