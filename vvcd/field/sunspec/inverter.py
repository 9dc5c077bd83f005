"""The driver of a SunSpec inverter."""

import math
import zlib
from typing import NamedTuple

from vvcd.controls import ADOPT_S, View, Write
from vvcd.field.driver import ChangedError, Clock, Driver
from vvcd.field.mapped import LOCAL
from vvcd.field.modbus.link import FieldError, NotKeptError
from vvcd.field.modbus.unit import Unit
from vvcd.field.profile import Profile
from vvcd.field.sunspec.controls import SunSpecControls
from vvcd.field.sunspec.layout import Layout, find_layout
from vvcd.field.sunspec.measurements import INVERTER_MODELS, MOVED, Gauge, Output, missing_model
from vvcd.field.sunspec.points import Page
from vvcd.field.sunspec.ratings import read_ratings
from vvcd.field.sunspec.scan import BROKE_OFF, Chain, Model, scan
from vvcd.field.sunspec.writing import Writer
from vvcd.site import Inverter
from vvcd.values import InverterReading

# A poll reads only the measurements. The ratings and controls are read this often, and when it
# wakes. The controls are read at every poll while a curve is adopted, or another vvcd has a lease.
SURVEY_EVERY_S = 300
# They are also read once the output strays from what was written by this share of the rating, as
# after a restart, and then this often: an inverter with no room for its vars strays for hours.
ASTRAY_SHARE, ASTRAY_EVERY_S = 0.05, 60
# A chain that breaks off before its last control is believed only after doing so for this long,
# and this many times in the same place.
BROKEN_FOR_S, BROKEN_TIMES = 60, 4


class _Found(NamedTuple):
    models: dict[int, Model]
    whole: bool
    gauge: Gauge
    serial: str


class SunSpecInverter(Driver[InverterReading]):
    def __init__(
        self, unit: Unit, entry: Inverter, profile: Profile, lease_s: int, clock: Clock
    ) -> None:
        self.unit = unit
        self._entry, self._lease_s, self._clock = entry, lease_s, clock
        self._read_sign = -1 if entry.invert_kvar_read else 1
        self._makes_way = profile.switch_off_other_modes
        self._found: _Found | None = None
        self._layout: Layout | None = None
        self._seen: SunSpecControls | None = None  # stays while `controls` is None
        self._survey_at_s = self._astray_at_s = -math.inf
        self._written_until_s = self._adopts_until_s = -math.inf  # as to its own last write
        self._chain: Chain | None = None  # the last one found
        self._chain_since_s, self._chain_times = math.inf, 0
        self._was_running = True
        self._woke = False  # since its controls were last found

    def forget(self) -> None:
        self._found = None

    async def read(self, now_s: float) -> InverterReading:
        found = self._found or await self._discover()
        output = await self._measure(found)
        kw, kvar, volts, running, _, idle_v = output
        kvar = kvar and kvar * self._read_sign
        self._woke |= running and not self._was_running
        self._was_running = running
        if now_s >= self._survey_at_s or self._woke or self._layout is None:
            await self._survey(found, output)
        elif self.controls is None or self._in_question(output, kvar, now_s):
            await self._layout.read()
            self._note(found, self._layout)
        return self._state.measuring(kw, kvar, volts, running, idle_v)

    async def _measure(self, found: _Found) -> Output:
        raws = await self.unit.fetch(found.gauge.block)
        if raws[0] != found.gauge.id:
            self.forget()
            raise FieldError(MOVED)
        return found.gauge.decode(raws)

    def _note(self, found: _Found, layout: Layout, wrote: bool = False) -> SunSpecControls:
        """After reading the controls."""
        if before := self._seen:
            seen = before.again(layout, found.serial)
        else:
            seen = SunSpecControls(layout, found.serial, self._lease_s, self._makes_way)
        if before and before.shown != seen.shown:
            if not wrote and self._clock() >= self._adopts_until_s:
                self._written_until_s = -math.inf  # somebody else is writing
            if before.shown.get("curve.value") != seen.shown.get("curve.value"):
                self._adopts_until_s = -math.inf
        self.controls = self._seen = seen
        running = {f: seen.shown[f"{f}.value"] for f in seen.on if f"{f}.value" in seen.shown}
        self._running, self._state = View(seen.shown, running), seen.describe(View(seen.shown))
        self._asked: InverterReading | None = None
        return seen

    def _in_question(self, output: Output, kvar: float | None, now_s: float) -> bool:
        seen = self._seen
        assert seen
        if now_s < self._adopts_until_s:
            return True
        if now_s >= self._written_until_s:
            return any(function in seen.left_s for function in seen.marked)
        if seen.adopting:
            return True
        self._asked = self._asked or seen.describe(self._running)
        if not _is_astray(self._asked, output, kvar):
            self._astray_at_s = -math.inf
        elif now_s >= self._astray_at_s:
            self._astray_at_s = now_s + ASTRAY_EVERY_S
            return True
        return False

    async def _discover(self) -> _Found:
        unit, entry = self.unit, self._entry
        chain = await scan(unit)
        models = chain.device_with(INVERTER_MODELS)
        self._refuse_broken(chain, models)
        choices = Gauge.choices(models)
        gauges = [Gauge(unit, model, entry.line_to_line, entry.pt_ratio) for model in choices]
        if not gauges:
            raise missing_model(chain, "inverter")
        gauge = gauges[0]
        if len(gauges) > 1:  # some devices list a model and leave it blank
            filled = [g for g in gauges if g.decode(await unit.fetch(g.block)).kw is not None]
            gauge = (filled or gauges)[0]
        self._found = _Found(models, chain.whole, gauge, await _serial(unit, models))
        self._survey_at_s = -math.inf
        return self._found

    def _refuse_broken(self, chain: Chain, models: dict[int, Model]) -> None:
        """A control that is held may lie beyond the break, so no reading could deny it."""
        now_s = self._clock()
        if chain != self._chain:
            self._chain, self._chain_since_s, self._chain_times = chain, now_s, 0
        self._chain_times += 1
        lasting = now_s >= self._chain_since_s + BROKEN_FOR_S and self._chain_times >= BROKEN_TIMES
        if not (chain.whole or lasting or 123 in models or 705 in models):
            raise FieldError(BROKE_OFF)

    async def _survey(self, found: _Found, output: Output) -> Layout:
        ratings = await read_ratings(self.unit, found.models, self._entry, output)
        layout, is_first = self._layout, self._survey_at_s == -math.inf
        if layout is None or is_first or self._woke or ratings != layout.ratings:
            layout = await find_layout(self.unit, found.models, self._entry, ratings, self._lease_s)
            self._writer = Writer(self.unit, layout, self._lease_s, self._clock)
        else:
            await layout.read()
        self._layout, self._woke = layout, False
        if not is_first and not (found.whole and (layout.vars or layout.store)):
            self.forget()  # one that was asleep may list more models by now
        # Their second surveys are spread out, so that no later poll has all those of a line.
        early_s = zlib.crc32(self._entry.name.encode()) % (SURVEY_EVERY_S // 2) * is_first
        self._survey_at_s = self._clock() + SURVEY_EVERY_S - early_s
        self._note(found, layout)
        return layout

    async def obey(self, write: Write) -> None:
        found = self._found or await self._discover()
        layout, settings = self._layout, {*write.expected, *write.values}
        if layout is None or self._survey_at_s == -math.inf:
            layout = await self._survey(found, await self._measure(found))
        else:
            known = settings and settings <= layout.places.keys() and self.controls
            await layout.read(settings if known else None)
        seen = self._look(found, layout, write)
        takes = write.command.action not in ("release", "restore")
        if takes and seen.is_local:
            raise FieldError(LOCAL)
        self.controls, self._astray_at_s, started_s = None, -math.inf, self._clock()
        if write.values.get("curve.value") not in (None, seen.shown.get("curve.value")):
            self._adopts_until_s = started_s + ADOPT_S
        if takes:
            self._written_until_s = started_s + self._lease_s
        try:
            await self._writer.put(write)
        except NotKeptError:
            self._note(found, layout, wrote=True)
            raise
        self._note(found, layout, wrote=True)

    def _look(self, found: _Found, layout: Layout, write: Write) -> SunSpecControls:
        """Raises unless the settings are what the write was made for."""
        seen = self._note(found, layout)
        if not write.values.keys() <= seen.shown.keys():
            self.forget()
            raise FieldError("it does not show the controls that vvcd has changed")
        if any(seen.shown.get(setting) != raw for setting, raw in write.expected.items()):
            raise ChangedError
        return seen


async def _serial(unit: Unit, models: dict[int, Model]) -> str:
    page = await Page.find(unit, models.get(1), {"SN": (50, "32s")})
    return bytes.fromhex(page.get("SN", "")).split(b"\0")[0].decode(errors="ignore").strip()


def _is_astray(state: InverterReading, output: Output, kvar: float | None) -> bool:
    if not output.running:
        return False
    slack = ASTRAY_SHARE * (state.rating_kva or state.inject_kvar or math.inf)
    if state.limit_kw is not None and (output.kw or 0) > state.limit_kw + slack:
        return True
    target, curve = state.setpoint_kvar, state.curve
    if target is None and curve and state.nominal_v and (volts := [*filter(None, output.volts)]):
        target = curve.kvar_at(sum(volts) / len(volts) / state.nominal_v)
    return target is not None and kvar is not None and abs(kvar - target) > slack
