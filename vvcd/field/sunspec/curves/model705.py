"""Model 705: a stored curve is adopted as curve 1, and its timer adopts another."""

from functools import cache, lru_cache

from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec.curves.store import OF_VA, OF_VARS, OF_WATTS, Store, Stored, points_in
from vvcd.field.sunspec.points import ABSENT, WATTS_FIRST, Page, Points, Values
from vvcd.field.sunspec.scan import Model
from vvcd.values import OwnerSettings

HEAD: Points = {
    "Ena": (2, "H"),
    "AdptCrvReq": (3, "H"),
    "AdptCrvRslt": (4, "H"),
    "NPt": (5, "H"),
    "NCrv": (6, "H"),
    "RvrtTms": (7, "I"),
    "RvrtRem": (9, "I"),
    "RvrtCrv": (11, "H"),
    "V_SF": (12, "h"),
    "DeptRef_SF": (13, "h"),
    "RspTms_SF": (14, "h"),
}
CURVE: Points = {  # from DeptRef on, in the order of Stored
    "ActPt": (0, "H"),
    "ReadOnly": (9, "H"),
    "DeptRef": (1, "H"),
    "RspTms": (7, "I"),
    "Pri": (2, "H"),
    "VRef": (3, "H"),
    "VRefAutoEna": (5, "H"),
    "VRefAutoTms": (6, "H"),
}
_FIELDS = tuple(CURVE)[2:]
_LIVE, _DRAFT, _SPARE = 1, 2, 3  # vvcd writes its curve to the second, the owner's to the third
_NAMES = {n: [f"{n}.{name}" for name in _FIELDS] for n in (_LIVE, _DRAFT, _SPARE)}
_SHOWN = {n: (f"{n}.Pt", f"{n}.ActPt", *names) for n, names in _NAMES.items()}
_LEVEL_PCT = 90, 100, 100, 110  # of the curve that stands in for "disabled"; fits both categories
_MOST_POINTS = 25  # that fit in the shortest read which a profile may set


@cache
def _layout(count: int, size: int) -> Points:
    points = dict(HEAD)
    for number in range(1, count + 1):
        start = 15 + (number - 1) * (10 + 2 * size)
        points |= {f"{number}.{name}": (start + at, code) for name, (at, code) in CURVE.items()}
        points[f"{number}.Pt"] = start + 10, f"{4 * size}s"
    return points


def _stored(data: bytes | None, count: int | None, *fields: int | None) -> Stored:
    points = points_in(data or b"", count or 0)
    return Stored(points, *(ABSENT if field is None else field for field in fields))


def _mark(curve: Stored) -> int:
    """A time constant that is unused, within the standard's range, and no round number."""
    return 307 + 10 * (curve.checksum % 469)


def _flatten(curve: Stored) -> OwnerSettings:
    return (*curve[1:], len(curve.points), *curve.points)


def _unflatten(words: OwnerSettings) -> tuple[Stored, OwnerSettings]:
    """The first curve, and what follows it."""
    if len(words) < 7:
        return Stored(), ()
    end = 7 + words[6]
    return Stored(words[7:end], *words[:6]), words[end:]


class Store705(Store):
    """Saved: 705, the timer, the reversion curve's number, the live curve, the reversion curve."""

    switch = 705, "Ena"
    bases = OF_VARS, OF_VA, OF_WATTS

    def __init__(self, page: Page, count: int, lease_s: int) -> None:
        super().__init__(page, count, lease_s)
        self._stored = lru_cache(maxsize=count)(_stored)  # most reads find them as they were
        self.seconds_per_count = page.factor("RspTms_SF")
        writable = [n for n in (_DRAFT, _SPARE) if n <= count and page.get(f"{n}.ReadOnly") != 1]
        self._reverts = _SPARE in writable and {"RvrtTms", "RvrtCrv"} <= page.keys()
        if _DRAFT not in writable:
            self.why_unfit = "it stores no second curve that could be written"
        elif not self._reverts and "2.VRefAutoTms" not in page:
            self.why_unfit = "after a crash, vvcd could not tell its curve from the owner's"

    @property
    def on_our_timer(self) -> bool:
        return super().on_our_timer and self.page.get("RvrtCrv") == _SPARE

    def stored(self, number: int) -> Stored:
        return self._stored(*map(self.page.get, _SHOWN[number]))

    def live(self) -> Stored:
        return self.stored(_LIVE)

    def _marked(self, number: int) -> bool:
        curve = self.stored(number)
        return curve.auto_v_ref_s == _mark(curve)

    def is_marked(self) -> bool:
        return self._marked(_LIVE)

    def seems_ours(self) -> bool:
        if not self.on_our_timer:
            return False
        if self.live().acts_like(self.stored(_SPARE)):
            return self._marked(_SPARE)
        drafted = self._marked(_DRAFT) or "2.VRefAutoTms" not in self.page
        return drafted and self.page.get("RvrtRem") != 0

    def puts_vars_first(self, curve: Stored) -> bool:
        return curve.priority != WATTS_FIRST

    def adopts_ours(self) -> bool:
        return self.adopting and (self.on_our_timer or self._marked(_DRAFT))

    def has_lapsed(self) -> bool:
        return self.on_our_timer and self.live().acts_like(self.stored(_SPARE))

    def why_no_timer(self, owner_on: bool) -> str:
        if "RvrtTms" not in self.page or "RvrtCrv" not in self.page:
            return "it has no timer that would bring the owner's curve back"
        return "" if self._reverts else "it stores too few curves to keep the owner's for its timer"

    def shown(self, before: OwnerSettings | None) -> OwnerSettings:
        if before:
            return (*before[:3], *_flatten(self.live()), *_unflatten(before[3:])[1])
        timer = self.page.get("RvrtTms", ABSENT), self.page.get("RvrtCrv", ABSENT)
        timer = (0, 0) if self.on_our_timer else timer
        overwritten = timer[1] in self.numbers[1:]
        reversion = _flatten(self.stored(timer[1])) if overwritten else ()
        return (705, *timer, *_flatten(self.live()), *reversion)

    def guess(self) -> tuple[OwnerSettings, bool]:
        spare = self.stored(_SPARE)
        on = self.on_our_timer and any(spare.points[1::2]) and not self._marked(_SPARE)
        off = Stored(priority=(spare if self.on_our_timer else self.live()).priority)
        return (705, 0, 0, *_flatten(spare if on else off)), on

    def owners(self, saved: OwnerSettings) -> Stored:
        return _unflatten(saved[3:])[0]

    def _values(self, number: int, curve: Stored) -> Values:
        values: dict[str, int | bytes] = {f"{number}.ActPt": len(curve.points) // 2}
        values[f"{number}.Pt"] = curve.data
        pairs = zip(_NAMES[number], curve[1:], strict=True)
        return values | {name: value for name, value in pairs if value != ABSENT}

    def _draft(self, number: int, curve: Stored) -> Values:
        return self._values(number, curve._replace(auto_v_ref_s=_mark(curve)))

    async def prepare(self, curve: Stored, saved: OwnerSettings, owner_on: bool) -> int:
        values = dict(self._draft(_DRAFT, curve))
        if self._reverts and owner_on:
            values |= self._values(_SPARE, self.owners(saved))
        elif self._reverts:  # a timer can only choose a curve, so this one gives no vars
            per_pct = 1 / self.page.factor("V_SF")
            level = tuple(raw for pct in _LEVEL_PCT for raw in (round(pct * per_pct), 0))
            spare = self.stored(_SPARE)
            same = self._marked(_SPARE) and spare.points == level
            spare = spare if same else curve._replace(points=level)
            values |= self._draft(_SPARE, spare._replace(priority=self.owners(saved).priority))
        await self.page.insist(values, "does not keep the curve")
        if self._reverts:
            await self.page.change({"RvrtCrv": _SPARE})
        return _DRAFT

    async def choose(self, number: int) -> None:
        await self.page.write("AdptCrvReq", number)

    async def bring_back(self, saved: OwnerSettings, owner_on: bool) -> None:
        number = _SPARE if self._reverts and owner_on else _DRAFT
        values = self._values(number, self.owners(saved))
        await self.page.insist(values, "does not keep the owner's curve")
        await self.choose(number)

    def is_back(self, saved: OwnerSettings) -> bool:
        owners = self.owners(saved)
        return not owners.points or (self.live().acts_like(owners) and not self.is_marked())

    async def tidy(self, saved: OwnerSettings) -> None:
        _, period_s, number = saved[:3]
        reversion, _ = _unflatten(_unflatten(saved[3:])[1])
        if reversion.points and number in self.numbers:
            await self.page.change(self._values(number, reversion))
        if self._reverts:
            await self.page.change({"RvrtTms": max(period_s, 0)})
            await self.page.wish({"RvrtCrv": max(number, 0)})


async def find(unit: Unit, model: Model, head: Page, lease_s: int) -> Store | str:
    """Its store, or why it cannot be read."""
    count, size = head.get("NCrv", 0), head.get("NPt", 0)
    if not (count and 0 < size <= _MOST_POINTS and "Ena" in head):
        return "its volt-var model (705) is blank"
    if model.length != 13 + count * (10 + 2 * size):
        return "its volt-var model (705) has the wrong length for its curves"
    count = min(count, _SPARE)
    return Store705(await Page.find(unit, model, _layout(count, size)), count, lease_s)
