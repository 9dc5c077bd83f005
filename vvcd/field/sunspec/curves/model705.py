"""Model 705: a stored curve is adopted as curve 1, and its timer adopts another."""

from functools import cache, lru_cache

from vvcd.controls import Change, Raw, Settings
from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec.curves.store import (
    OF_VA,
    OF_VARS,
    OF_WATTS,
    Store,
    Stored,
    filling,
    points_in,
    slot_name,
    trimmed,
)
from vvcd.field.sunspec.points import ABSENT, Page, Points
from vvcd.field.sunspec.scan import Model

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
_SLOT = "ActPt", "Pt", *tuple(CURVE)[2:]
_NAMES = {n: tuple(f"{n}.{name}" for name in _SLOT) for n in (1, 2, 3)}
_DRAFT, _SPARE = slot_name(2), slot_name(3)  # for vvcd's curve, and for the one that follows it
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


@lru_cache(maxsize=4096)
def _stored(raw: Raw) -> Stored:
    count, data, *fields = raw
    return Stored(points_in(data, count), *(ABSENT if it is None else it for it in fields))


def raw_of(curve: Stored) -> Raw:
    fields = (None if field == ABSENT else field for field in curve[1:])
    return len(curve.points) // 2, curve.data.hex(), *fields


def _mark(curve: Stored) -> int:
    """A time constant that is unused, within the standard's range, and no round number."""
    return 307 + 10 * (curve.checksum % 469)


@lru_cache(maxsize=4096)
def _is_marked(raw: Raw) -> bool:
    return bool(raw[-1] == _mark(_stored(raw)))


def _marked(slot: Raw, curve: Stored) -> Raw:
    return filling(slot, raw_of(curve._replace(auto_v_ref_s=_mark(curve))))


class Store705(Store):
    """The timer is (period, the number of the curve that follows it)."""

    bases = OF_VARS, OF_VA, OF_WATTS
    has_priority = True

    def __init__(self, page: Page, count: int, lease_s: int) -> None:
        super().__init__(page, count, lease_s)
        self.seconds_per_count = page.factor("RspTms_SF")
        writable = [n for n in self.numbers[1:] if page.get(f"{n}.ReadOnly") != 1]
        self._counts = {"RvrtTms", "RvrtCrv"} <= page.keys()
        self.has_timer = 3 in writable and self._counts
        self._per_pct = 1 / (page.factor("V_SF") or 1)
        self.points = {"on": ("Ena",), "timer": ("RvrtTms", "RvrtCrv")}
        self.points |= {f"slot{n}": _NAMES[n] for n in writable}
        if 2 not in writable or "2.ActPt" not in page:
            self.why_unfit = "it stores no second curve that could be written"

    def stored(self, number: int) -> Stored:
        return _stored(self.page.raw(_NAMES[number]))

    def live(self) -> Raw:
        return trimmed(self.page.raw(_NAMES[1]))

    def choice(self, value: Raw) -> tuple[str, int]:
        return "AdptCrvReq", 3 if trimmed(self.page.raw(_NAMES[3])) == value else 2

    def curve_of(self, value: Raw) -> Stored:
        return _stored(value)

    def is_signed(self, shown: Settings) -> bool:
        return _is_marked(shown["curve.value"])

    def guess(self, shown: Settings) -> Settings:
        live, (period_s, follows) = shown["curve.value"], shown.get("curve.timer", (0, 0))
        slots = [shown[name] for name in (_DRAFT, _SPARE) if name in shown]
        copies = (_stored(live).acts_like(_stored(slot)) for slot in slots if _is_marked(slot))
        runs = shown["curve.on"] == (1,)
        timed = follows == 3 and self.has_timer and (period_s == self._lease_s or _is_marked(live))
        guess: dict[str, Raw] = {"curve.timer": (0, 0)} if timed else {}
        if runs and (_is_marked(live) or (timed and any(copies))):
            if timed and not _is_marked(shown[_SPARE]):
                return guess | {"curve.value": trimmed(shown[_SPARE])}
            return guess | {"curve.on": (0,)}
        return guess

    def why_no_timer(self, owners: Settings) -> str:
        if not self._counts:
            return "it has no timer that would bring the owner's curve back"
        return (
            "" if self.has_timer else "it stores too few curves to keep the owner's for its timer"
        )

    def changes(self, curve: Stored, shown: Settings, owners: Settings) -> dict[str, Change]:
        changes, live = {}, shown["curve.value"]
        is_new = not _stored(live).acts_like(curve)
        if is_new:
            changes[_DRAFT] = Change(draft := _marked(shown[_DRAFT], curve))
            live = trimmed(draft)
        after: tuple[Raw, ...] = ()
        if self.has_timer:
            changes[_SPARE] = Change(spare := self._spare(curve, shown[_SPARE], owners))
            changes["curve.timer"], after = Change((self._lease_s, 3)), (trimmed(spare),)
        return changes | {"curve.value": Change(live, after, is_new), "curve.on": Change((1,))}

    def _spare(self, curve: Stored, slot: Raw, owners: Settings) -> Raw:
        """A timer can only choose a curve. So in place of "off", it gets one with no vars."""
        if owners["curve.on"] == (1,):
            return filling(slot, owners["curve.value"])
        level = tuple(raw for pct in _LEVEL_PCT for raw in (round(pct * self._per_pct), 0))
        if _is_marked(slot) and _stored(slot).points == level:
            return slot
        priority = _stored(owners["curve.value"]).priority
        return _marked(slot, curve._replace(points=level, priority=priority))

    def returning(self, shown: Settings, owners: Settings) -> dict[str, Change]:
        value, spare = owners["curve.value"], shown.get(_SPARE)
        if not _stored(value).points:  # nothing can be adopted in place of ours, which is off
            return {}
        slot = _SPARE if spare and trimmed(spare) == value else _DRAFT
        adoption = Change(value, adopted=True)
        return {slot: Change(filling(shown[slot], value)), "curve.value": adoption}


async def find(unit: Unit, model: Model, head: Page, lease_s: int) -> Store | str:
    """Its store, or why it cannot be read."""
    count, size = head.get("NCrv", 0), head.get("NPt", 0)
    if not (count and 0 < size <= _MOST_POINTS and "Ena" in head):
        return "its volt-var model (705) is blank"
    if model.length != 13 + count * (10 + 2 * size):
        return "its volt-var model (705) has the wrong length for its curves"
    count = min(count, 3)
    return Store705(await Page.find(unit, model, _layout(count, size)), count, lease_s)
