"""Prove an inverter's signs, scale and timer, by asking it for a few small steps. This writes."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from statistics import fmean
from typing import NamedTuple

import numpy as np

from vvcd.errors import VvcdError
from vvcd.field.commission.diagnose import why_no_command
from vvcd.field.fleet import Fleet
from vvcd.field.profile import Profile
from vvcd.site import Inverter, Site
from vvcd.values import Command, InverterReading

LEASE_S = 60  # the shortest that a timer in minutes can count
STEPS = 8  # up and down in turn, so that drifting voltage does not pass for the answer
READINGS = 3  # a second apart, for each measurement
SETTLED_SHARE = 0.04  # of a step: vars that move less between two measurements have settled
LONGEST_STEP_S = 40  # well within the lease
SURE = 8  # standard errors. With 8 steps, white noise alone gets that far about once in 750 times
RIGHT_SCALE = (0.8, 1.25)
WAIT_S = 30
RELEASE_TRIES = 10

Sleep = Callable[[float], Awaitable[object]]


class Step(NamedTuple):
    asked_kvar: float
    kvar: float
    volts: float | None
    kw: float
    at_s: float


class Verdict(NamedTuple):
    keys: list[str]  # to set in its entry
    problems: list[str]  # what is wrong or unproven


def site_for(site: Site, entry: Inverter) -> Site:
    """That inverter alone, with a short lease. A timer that fails is ours to report."""
    tables = ("tap_changer", "capacitor", "meter", "switch", "group")
    alone = entry.model_copy(update={"allow_no_timer": True})
    control = site.control.model_copy(update={"lease_s": LEASE_S})
    return site.model_copy(
        update={table: [] for table in tables} | {"inverter": [alone], "control": control}
    )


class Trial:
    def __init__(
        self,
        fleet: Fleet,
        entry: Inverter,
        say: Callable[[str], None],
        sleep: Sleep = asyncio.sleep,
    ) -> None:
        self._fleet, self._entry, self._say, self._sleep = fleet, entry, say, sleep
        self._read_s = 0.0  # when it was last read

    async def run(self, profile: Profile, kvar: float, settle_s: float) -> Verdict:
        """However it ends, the inverter is handed back."""
        await self._refuse_unless_ready()
        alone = await self._measure(math.nan)
        self._show("left alone", alone)
        try:
            steps = await self._take_steps(kvar, alone, settle_s)
            timer_works = await self._test_timer(alone, steps[-1], settle_s)
        finally:
            try:
                await self._hand_back()
            except asyncio.CancelledError:  # a signal came just now
                await self._hand_back()
        return judge(self._entry, profile, steps, timer_works)

    async def _refuse_unless_ready(self) -> None:
        reading = await self._read()
        if not reading.running and not reading.watch_only:
            raise self._failure("it is asleep or off. Try again while it generates")
        if why := why_no_command(reading):
            raise self._failure(why)
        if reading.held:
            raise self._failure("a set point is in force already. Run `vvcd release` first")

    async def _take_steps(self, kvar: float, alone: Step, settle_s: float) -> list[Step]:
        """The last is the one further from its own vars, so that the timer's end shows."""
        kvar = math.copysign(kvar, alone.kvar or 1)
        steps: list[Step] = []
        for _ in range(STEPS):
            [outcome] = await self._fleet.send([Command(self._entry.name, "vars", kvar)], WAIT_S)
            if outcome.result != "done":
                raise self._failure(f"the set point was not taken: {outcome.detail}")
            steps.append(await self._settled(kvar, steps[-1] if steps else alone, settle_s))
            self._show(f"asked {kvar:+.4g} kvar", steps[-1])
            if abs(steps[-1].kvar) > 2 * abs(steps[0].asked_kvar) + abs(alone.kvar):
                kvar *= abs(kvar / steps[-1].kvar)  # its scale is far off, so ask for less
            kvar = -kvar
        return steps

    async def _settled(self, asked_kvar: float, before: Step, settle_s: float) -> Step:
        """Measure until the vars have moved and come to rest. A ramp would pass for a scale."""
        await self._sleep(settle_s)
        last, least = await self._measure(asked_kvar), SETTLED_SHARE * abs(asked_kvar)
        for _ in range(int((LONGEST_STEP_S - settle_s) / READINGS)):
            now = await self._measure(asked_kvar)
            if abs(now.kvar - last.kvar) < least < abs(now.kvar - before.kvar):
                return now
            last = now
        raise self._failure(
            f"asked for {asked_kvar:+.4g} kvar, it went from {before.kvar:.4g} to {last.kvar:.4g} "
            f"and did not settle at a new value in {LONGEST_STEP_S} s. See that remote control is "
            "allowed in the device, or try a larger --kvar"
        )

    async def _test_timer(self, alone: Step, last: Step, settle_s: float) -> bool | None:
        """Whether it falls back by itself. None if it has no timer."""
        if not (await self._read()).has_timer:
            return None
        self._say(f"Waiting {LEASE_S} s, without a request, for its timer to end.")
        await self._sleep(LEASE_S + settle_s)
        after = await self._measure(math.nan)
        self._show("after its timer", after)
        return abs(after.kvar - alone.kvar) < abs(after.kvar - last.kvar)

    async def _hand_back(self) -> None:
        for _ in range(RELEASE_TRIES):
            [outcome] = await self._fleet.send([Command(self._entry.name, "release")], WAIT_S)
            if outcome.result == "done":
                return self._say("Handed back to its own control.")
            await self._sleep(1)
        raise self._failure(f"it may still be held: {outcome.detail}. Run `vvcd release`")

    async def _measure(self, asked_kvar: float) -> Step:
        kvars, kws, volts = [], [], []
        for _ in range(READINGS):
            reading = await self._read()
            if reading.kvar is None:
                raise self._failure("it does not report its vars, so nothing can be proven")
            kvars.append(reading.kvar)
            kws.append(reading.kw or 0)
            volts += [phase for phase in reading.volts if phase]
            await self._sleep(1)
        mean_v = fmean(volts) if volts else None
        return Step(asked_kvar, fmean(kvars), mean_v, fmean(kws), self._read_s)

    async def _read(self) -> InverterReading:
        sample = (await self._fleet.poll(WAIT_S))[self._entry.name]
        if sample.error:  # one lost reply need not spoil the trial
            sample = (await self._fleet.poll(WAIT_S))[self._entry.name]
        if sample.error or not isinstance(sample.reading, InverterReading):
            raise self._failure(f"{sample.error}")
        self._read_s = sample.at_s
        return sample.reading

    def _show(self, what: str, step: Step) -> None:
        volts = f"{step.volts:10.2f} V" if step.volts else ""
        self._say(f"  {what:22}{step.kvar:+10.2f} kvar{volts}")

    def _failure(self, why: str) -> VvcdError:
        return VvcdError(f"{self._entry.name}: {why}.")


def judge(
    entry: Inverter, profile: Profile, steps: list[Step], timer_works: bool | None
) -> Verdict:
    """Injected vars raise the voltage, so the volts tell which way it really went."""
    keys, problems = [], []
    gain = _response(steps, [step.kvar for step in steps])
    if not gain:
        return Verdict([], ["Its vars did not follow the steps clearly. Try a larger --kvar."])
    moves = _response(steps, [step.volts or 0 for step in steps])
    if moves:
        keys += _turned("invert_kvar_write", entry.invert_kvar_write, moves < 0)
        keys += _turned("invert_kvar_read", entry.invert_kvar_read, moves * gain < 0)
    else:
        problems.append(_unproven(steps, gain))
    if not RIGHT_SCALE[0] <= abs(gain) <= RIGHT_SCALE[1]:
        problems.append(_wrong_scale(profile, abs(gain)))
    if timer_works is False:
        problems.append(
            "Its timer ended and its vars stayed: if vvcd dies, it stays as vvcd left it. "
            "Leave it out of the site, unless you accept that."
        )
    elif timer_works is None and not entry.allow_no_timer:
        keys.append("allow_no_timer = true  # if you accept that it stays held when vvcd dies")
    return Verdict(keys, problems)


def _response(steps: list[Step], values: list[float]) -> float:
    """How far the values move for each kvar asked, apart from sun and drift. 0 if unclear."""
    terms = np.array([(s.asked_kvar, s.kw - steps[0].kw, s.at_s - steps[0].at_s, 1) for s in steps])
    changes = np.subtract(values, values[0])
    fit, *_ = np.linalg.lstsq(terms, changes)
    variance = np.sum((changes - terms @ fit) ** 2) / (len(steps) - len(fit))
    error = math.sqrt(variance * np.linalg.pinv(terms.T @ terms)[0, 0])
    return float(fit[0]) if abs(fit[0]) > SURE * error + 1e-9 else 0


def _turned(key: str, now: bool, wrong: bool) -> list[str]:
    return [f"{key} = {str(not now).lower()}"] if wrong else []


def _unproven(steps: list[Step], gain: float) -> str:
    if steps[0].volts:
        text = (
            "Its voltage did not follow the steps clearly, so the sign is unproven. "
            "Try a larger --kvar, or an hour of steadier sun."
        )
    else:
        text = (
            "It gives no voltage, so the sign is unproven. Run this again while you watch a "
            "meter beside it: a positive step must raise the voltage."
        )
    if gain < 0:
        return f"{text} Its vars read against what was asked, so one invert_kvar key must change."
    return f"{text} If the sign is wrong, both invert_kvar keys must change."


def _wrong_scale(profile: Profile, gain: float) -> str:
    text = f"It gave {gain:.3g} times the vars that were asked."
    if gain < 1:
        text += " It may be at its limit: try a smaller --kvar."
    if setting := profile.write.vars:
        mend = f"set scale = {setting.scale * gain:.2g} under write.vars in a copy of its profile"
        return f"{text} If its own display agrees with these kvar, {mend}. If not, mend read.kvar."
    return f"{text} Check the ratings that are set in the device."
