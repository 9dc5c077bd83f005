"""One poll, frozen for its cycle. Age and plausibility are judged here and nowhere else."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vvcd.control.capacity import Ratings
from vvcd.control.columns import Answers, Columns
from vvcd.control.ledger.poll import Poll
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState, Measurements
from vvcd.grid.model import Bools, Floats
from vvcd.values import (
    MeterReading,
    Phases,
    Reading,
    StepperReading,
)

# Beyond these lies a fault or a wrong ratio, and neither is Volt/Var control's to mend.
PLAUSIBLE_PU = (0.75, 1.25)
PLAUSIBLE_POWER = 3.0  # times the feeder's peak on one phase
PLAUSIBLE_OUTPUT = 1.2  # times an inverter's rating
# A voltage is frozen if its last digit stays while steps should have moved it by this much. That
# is more than one step, and more than the coarsest register or a change of vars would hide.
UNMOVED_PU = 0.011
_FROZEN = "its values have stopped changing"


class Trusted(Mapping[str, Reading]):
    """The readings of a poll, but for some."""

    def __init__(self, poll: Poll, but: Collection[str]) -> None:
        self._poll, self._but = poll, but

    def __getitem__(self, name: str) -> Reading:
        if name in self._but or not (reading := self._poll[name].reading):
            raise KeyError(name)
        return reading

    def __contains__(self, name: object) -> bool:
        return name in self._poll.as_read and name not in self._but

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._poll if name not in self._but)

    def __len__(self) -> int:
        return len(self._poll) - len(self._but)


@dataclass(frozen=True, eq=False)
class Snapshot:
    now_s: float
    samples: Poll
    trusted: Mapping[str, Reading]  # current and believable: only these devices may be commanded
    down: dict[str, str]  # no current reading, and why
    doubted: dict[str, str]  # answering with values that cannot be right
    inverters: Columns  # the last readings, of any age
    believed: Columns  # those of them that are trusted
    measurements: Measurements
    ratings: Ratings  # the lesser of the model's and each inverter's own
    dead: frozenset[str]  # on dead line, which is no fault of theirs
    station: Station

    @cached_property
    def running(self) -> Columns:
        """The inverters that are trusted, and run."""
        return self.believed.only(self.believed.flags("running"))


def head_kva(snapshot: Snapshot, state: FeederState) -> complex:
    """From the source: by the meter at the feeder's head if that is believed, else as estimated."""
    station = snapshot.station
    head = station.feeder.head[0]
    for entry in station.site.meter:
        slot = station.power_slots[entry.name]
        if entry.element_name in (head, head.partition(".")[2]) and state.used[slot].all():
            kw, kvar = snapshot.measurements.readings[slot].reshape(2, -1).sum(axis=1)
            return complex(kw, kvar) * station.sensors.base_kva
    volts = state.volts  # which may lag the state's loads
    with suppress(NoSolutionError):
        volts = station.network.flow.solve(state.point, volts)
    return complex(station.loading.head_kva(state.point, volts[None])[0])


class Stillness:
    """Finds frozen voltages by the taps alone, so it works when too many froze to outvote."""

    def __init__(self, station: Station) -> None:
        self._reach_pu = station.network.reach_pu[:, station.sensors.nodes]
        self._positions = np.full(len(self._reach_pu), np.nan)
        self._last_pu = np.full(station.sensors.voltage_count, np.nan)
        self._moved = np.ones(len(self._last_pu), dtype=bool)
        self._owed_pu = np.zeros(len(self._last_pu))
        self._frozen = ~self._moved

    def frozen(self, v_pu: Floats, positions: Floats) -> Bools:
        present = ~np.isnan(v_pu)
        moved = present & (v_pu != self._last_pu)
        if positions.tobytes() != self._positions.tobytes():
            # One that moved in the poll before may have been read just after this very step.
            steps = np.nan_to_num(positions - self._positions)
            self._owed_pu += steps @ self._reach_pu * ~self._moved
            self._frozen |= np.abs(self._owed_pu) > UNMOVED_PU
        self._frozen[moved], self._owed_pu[moved] = False, 0
        self._last_pu[moved] = v_pu[moved]
        self._moved, self._positions = moved, positions
        return present & self._frozen


class Judge:
    def __init__(self, station: Station, stale_s: float) -> None:
        self._station, self._stale_s = station, stale_s
        self._stillness = Stillness(station)
        self._stopped: dict[str, Phases] = {}  # what was found frozen before a reload, by device
        self._rated = b"", station.ratings  # what the inverters last reported, and what follows
        sensors = station.sensors
        powers = sensors.count - sensors.voltage_count
        self._scale = np.concatenate([sensors.nominal_v, np.full(powers, sensors.base_kva)])
        self._low, self._high = (
            np.concatenate([np.full(sensors.voltage_count, volts), np.full(powers, power)])
            for volts, power in zip(PLAUSIBLE_PU, (-PLAUSIBLE_POWER, PLAUSIBLE_POWER), strict=True)
        )
        fixed = [s.kind == "capacitor" and not s.automatic for s in station.feeder.steppers]
        self._unlisted = np.where(fixed, station.feeder.positions, np.nan)
        self._unlisted[list(station.steppers.values())] = np.nan

    def succeed(self, former: Snapshot) -> None:
        """After a reload, a device that was frozen stays so until its voltage changes."""
        frozen = [name for name, why in former.doubted.items() if why == _FROZEN]
        for name in self._station.voltage_slots.keys() & frozen:
            self._stopped[name] = getattr(former.samples[name].reading, "volts", ())

    def judge(
        self,
        answers: Answers,
        now_s: float,
        stepped_s: float,
        frozen: Collection[str],
        dead: frozenset[str],
    ) -> Snapshot:
        """`stepped_s` is when a tap was last pulsed: voltages read before then are out of date.

        `frozen` names the devices whose values the estimate found to have stopped.
        """
        station, poll, inverters = self._station, answers.poll, answers.inverters
        stale = now_s - answers.at_s > np.maximum(self._stale_s, answers.stale_s)
        current = answers.answered & ~stale
        down = {name: poll[name].error or "no recent answer" for name in station.named(~current)}
        doubted = dict.fromkeys(frozen, _FROZEN)
        positions = self._positions(poll, stale, doubted)
        outputs = self._outputs(answers, now_s, stale, doubted)
        readings = self._readings(answers, current, stepped_s)
        self._drop_stopped(Trusted(poll, down), readings, outputs, doubted)
        self._drop_dead(readings, outputs, dead)
        self._drop_unbelievable(readings, positions, outputs, doubted)
        self._drop_overrated(outputs, doubted)
        # A stepper on dead line must still be held, or it would chase the bus.
        untrusted = {*down, *doubted, *(name for name in dead if name not in station.steppers)}
        return Snapshot(
            now_s,
            poll,
            trusted=Trusted(poll, untrusted),
            down={name: why for name, why in down.items() if name not in dead},
            doubted={n: why for n, why in doubted.items() if n not in down and n not in dead},
            inverters=inverters,
            believed=inverters.only(~station.among(untrusted)[: len(inverters)]),
            measurements=Measurements(readings, outputs[:, 0], outputs[:, 1], positions),
            ratings=self._ratings(outputs),
            dead=dead,
            station=station,
        )

    def _positions(self, poll: Poll, stale: Bools, doubted: dict[str, str]) -> Floats:
        positions = self._unlisted.copy()
        for name, i in self._station.steppers.items():
            reading, stepper = poll[name].reading, self._station.feeder.steppers[i]
            if not isinstance(reading, StepperReading) or stale[self._station.places[name]]:
                continue
            if reading.position not in range(stepper.lowest, stepper.highest + 1):
                doubted[name] = f"its position, {reading.position}, is not in the model's range"
            elif name not in doubted:
                positions[i] = reading.position
        return positions

    def _outputs(
        self, answers: Answers, now_s: float, stale: Bools, doubted: dict[str, str]
    ) -> Floats:
        """A row for each inverter: its kW, kvar, rating and two var limits."""
        station, it = self._station, answers.inverters
        known = ~(stale | station.among(doubted))[: len(it)] & it.present
        kw, kvar, setpoint_kvar = it.floats("kw"), it.floats("kvar"), it.floats("setpoint_kvar")
        running, no_kw = it.flags("running"), np.isnan(kw)
        doubted |= dict.fromkeys(station.named(known & running & no_kw), "it reports no power")
        assumed_kvar = np.where(running & ~np.isnan(setpoint_kvar), setpoint_kvar, 0)
        output = np.where(no_kw & ~running, 0, kw), np.where(np.isnan(kvar), assumed_kvar, kvar)
        sizes = map(it.floats, ("rating_kva", "inject_kvar", "absorb_kvar"))
        outputs = np.where(known[:, None], np.column_stack([*output, *sizes]), np.nan)
        if not known.all():  # for a lease, it keeps what it last had
            keeps = ~known & (now_s - answers.at_s[: len(it)] < station.site.control.lease_s)
            outputs[keeps, 1] = np.where(it.flags("curve"), kvar, setpoint_kvar)[keeps]
        return outputs

    def _readings(self, answers: Answers, current: Bools, stepped_s: float) -> Floats:
        """Every voltage and metered power, in per unit, as Sensors orders them."""
        station, (phases, places) = self._station, self._station.voltage_places
        volts = np.where(current & (answers.at_s >= stepped_s), answers.volts, np.nan)
        powers: list[float | None] = []
        for name, slot in station.power_slots.items():
            meter, size = answers.poll[name].reading, (slot.stop - slot.start) // 2
            if isinstance(meter, MeterReading) and current[station.places[name]]:
                powers += _fitted(meter.kw, size) + _fitted(meter.kvar, size)
            else:
                powers += _fitted((), 2 * size)
        values = np.concatenate([volts[phases, places], np.array(powers, dtype=float)])
        return np.asarray(values / self._scale)

    def _drop_stopped(
        self,
        current: Mapping[str, Reading],
        readings: Floats,
        outputs: Floats,
        doubted: dict[str, str],
    ) -> None:
        for name in [name for name in self._stopped if name in current]:
            if getattr(current[name], "volts", ()) != self._stopped[name]:
                del self._stopped[name]
                continue
            doubted[name] = _FROZEN
            self._blank(readings, name)
            if name in self._station.inverters:
                outputs[self._station.inverters[name]] = np.nan

    def _drop_dead(self, readings: Floats, outputs: Floats, dead: frozenset[str]) -> None:
        for name in dead:
            self._blank(readings, name)
            if name in self._station.inverters:
                outputs[self._station.inverters[name], :2] = 0

    def _blank(self, readings: Floats, name: str) -> None:
        readings[self._station.voltage_slots[name]] = np.nan
        readings[self._station.power_slots.get(name, slice(0))] = np.nan

    def _drop_unbelievable(
        self, readings: Floats, positions: Floats, outputs: Floats, doubted: dict[str, str]
    ) -> None:
        """Blank every reading of a device that has an implausible or a frozen one."""
        station, count, seen = self._station, self._station.sensors.voltage_count, readings.copy()
        implausible = (seen < self._low) | (seen > self._high)
        unbelievable = implausible.copy()
        unbelievable[:count] |= self._stillness.frozen(seen[:count], positions)
        for slot in unbelievable.nonzero()[0]:
            name = station.owners[slot]
            if not implausible[slot]:
                doubted.setdefault(name, _FROZEN)
                if name in station.inverters:
                    outputs[station.inverters[name]] = np.nan
            elif slot < count:
                doubted[name] = f"it reads {seen[slot]:.2f} pu; check its pt_ratio"
            else:
                power = seen[slot] * self._scale[slot]
                doubted[name] = f"it reads {power:.0f} kW or kvar; check its ct_ratio"
            self._blank(readings, name)

    def _drop_overrated(self, outputs: Floats, doubted: dict[str, str]) -> None:
        most_kva = PLAUSIBLE_OUTPUT * self._station.ratings.rating_kva
        if (overrated := np.hypot(outputs[:, 0], outputs[:, 1]) > most_kva).any():
            outputs[overrated, :2] = np.nan
            for name in self._station.named(overrated):
                doubted[name] = "it reports more power than its rating in the feeder"

    def _ratings(self, outputs: Floats) -> Ratings:
        model, key = self._station.ratings, outputs[:, 2:].tobytes()
        if key != self._rated[0]:
            lesser = replace(
                model,
                rating_kva=np.fmin(model.rating_kva, outputs[:, 2]),
                inject_kvar=np.fmin(model.inject_kvar, outputs[:, 3]),
                absorb_kvar=np.fmin(model.absorb_kvar, outputs[:, 4]),
            )
            self._rated = key, lesser
        return self._rated[1]


def _fitted(phases: Phases, size: int) -> Phases:
    return (*phases, *[None] * size)[:size]
