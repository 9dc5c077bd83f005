"""The driver of a SunSpec inverter."""

import math
import zlib
from typing import NamedTuple

from vvcd.field.driver import Clock, Driver
from vvcd.field.modbus.link import NO_ANSWER, FieldError, NoReplyError, RefusedError
from vvcd.field.modbus.unit import Unit
from vvcd.field.profile import Profile
from vvcd.field.sunspec.measurements import INVERTER_MODELS, MOVED, Gauge, Output, missing_model
from vvcd.field.sunspec.ratings import Ratings, read_ratings
from vvcd.field.sunspec.scan import BROKE_OFF, Chain, Model, scan
from vvcd.field.sunspec.steering import Steering
from vvcd.site import Inverter
from vvcd.values import Command, InverterReading

# A poll reads only the measurements. The ratings and controls are read this often, and when it
# wakes. What is held is read at every poll while it is not known to be as vvcd asked.
SURVEY_EVERY_S = 300
# It is also read once the output strays from that by this share of the rating, as after a restart,
# and then this often: an inverter with no room for its vars strays for hours.
ASTRAY_SHARE, ASTRAY_EVERY_S = 0.05, 60
# A chain that breaks off before its last control is believed only after doing so for this long,
# and this many times in the same place.
BROKEN_FOR_S, BROKEN_TIMES = 60, 4


class _Found(NamedTuple):
    models: dict[int, Model]
    whole: bool
    gauge: Gauge


class SunSpecInverter(Driver[InverterReading]):
    def __init__(
        self, unit: Unit, entry: Inverter, profile: Profile, lease_s: int, clock: Clock
    ) -> None:
        self.unit = unit
        self._entry, self._lease_s, self._clock = entry, lease_s, clock
        self._read_sign = -1 if entry.invert_kvar_read else 1
        self._steering = Steering(unit, entry, profile.switch_off_other_modes, lease_s, clock)
        self._found: _Found | None = None
        self._state: InverterReading | None = None
        self._survey_at_s = self._glance_at_s = self._known_until_s = -math.inf
        self._chain: Chain | None = None  # the last one found
        self._chain_since_s, self._chain_times = math.inf, 0
        self._ratings: Ratings | None = None  # when its controls were last found
        self._was_running = True
        self._unsure = False  # a command broke off

    def forget(self) -> None:
        self._found = None

    async def read(self, now_s: float) -> InverterReading:
        found = self._found or await self._discover()
        output = await self._measure(found)
        kw, kvar, volts, running, _, idle_v = output
        kvar = kvar and kvar * self._read_sign
        woke, self._was_running = running and not self._was_running, running
        if woke:
            self._survey_at_s, self._ratings = min(self._survey_at_s, now_s), None
        if now_s >= self._survey_at_s or self._state is None:
            state = await self._survey(found, output)
        elif self._unsure:
            await self._steering.look()
            state = self._remember()
        elif self._state.held and self._in_question(self._state, output, kvar, now_s):
            await self._steering.glance()
            state = self._remember()
        else:
            state = self._state
        reading = InverterReading._make((kw, kvar, volts, running, *state[4:]))
        return reading._replace(idle_v=idle_v) if idle_v else reading

    async def _measure(self, found: _Found) -> Output:
        raws = await self.unit.fetch(found.gauge.block)
        if raws[0] != found.gauge.id:
            self.forget()
            raise FieldError(MOVED)
        return found.gauge.decode(raws)

    def _remember(self) -> InverterReading:
        self._state, self._unsure = self._steering.state(), False
        self._known_until_s = self._steering.known_until_s
        return self._state

    def _in_question(
        self, state: InverterReading, output: Output, kvar: float | None, now_s: float
    ) -> bool:
        if state.adopting or now_s >= self._known_until_s:
            return True
        if not _is_astray(state, output, kvar):
            self._glance_at_s = -math.inf
        elif now_s >= self._glance_at_s:
            self._glance_at_s = now_s + ASTRAY_EVERY_S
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
        self._found, self._survey_at_s = _Found(models, chain.whole, gauge), -math.inf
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

    async def _survey(self, found: _Found, output: Output) -> InverterReading:
        ratings = await read_ratings(self.unit, found.models, self._entry, output)
        is_first = self._survey_at_s == -math.inf
        if is_first or ratings != self._ratings:
            await self._steering.survey(found.models, ratings)
        else:
            await self._steering.look()
        self._ratings = ratings
        if not is_first and not (found.whole and self._steering.has_controls):
            self.forget()  # one that was asleep may list more models by now
        # Their second surveys are spread out, so that no later poll has all those of a line.
        early_s = zlib.crc32(self._entry.name.encode()) % (SURVEY_EVERY_S // 2) * is_first
        self._survey_at_s = self._clock() + SURVEY_EVERY_S - early_s
        return self._remember()

    async def obey(self, command: Command) -> None:
        steering = self._steering
        act = {
            "vars": steering.set_vars,
            "curve": steering.set_curve,
            "hold": steering.hold,
            "limit": steering.set_limit,
            "release": steering.release,
        }.get(command.action)
        if act is None:
            return await super().obey(command)
        found = self._found or await self._discover()
        if self._survey_at_s == -math.inf:
            await self._survey(found, await self._measure(found))
        try:
            await act(command)
            await steering.spare_owners_limit()
        except FieldError as error:
            self._unsure = True
            passed_on = isinstance(error, RefusedError) and error.code == NO_ANSWER
            if self.unit.permit.acted and (passed_on or isinstance(error, NoReplyError)):
                steering.in_doubt_until_s = self._clock() + self._lease_s
            raise
        self._glance_at_s = -math.inf
        self._remember()
        return None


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
