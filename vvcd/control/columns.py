"""A poll as arrays, with one place in each for every device."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, count, repeat, zip_longest
from math import inf
from operator import attrgetter, is_not
from typing import Any, NamedTuple

import numpy as np

from vvcd.control.ledger.poll import Poll
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats
from vvcd.values import InverterReading, Sample

_BLANK = InverterReading(None, None, (), False, None, None, None, False, False, None, False)
_UNLISTED = Sample(None, -inf, None)  # an inverter of the feeder that the site leaves out
_MEASURED = "kw", "kvar", "idle_v"
_RATINGS = "rating_kva", "inject_kvar", "absorb_kvar", "nominal_v"
# Of an inverter's state: these numbers, and whether each of its other fields is set.
_NUMBERS = *_RATINGS, "setpoint_kvar", "flat_kvar", "limit_kw"
_FLAGS = [field for field in InverterReading._fields if field not in (*_MEASURED, *_NUMBERS)]
_numbers_of, _flags_of = attrgetter(*_NUMBERS), attrgetter(*_FLAGS)
_NUMBER_ROWS = {field: row for row, field in enumerate([*_NUMBERS, *_MEASURED])}
_FLAG_ROWS = {field: row for row, field in enumerate(_FLAGS)}
_BLANK_FLAGS = np.array([[bool(value)] for value in _flags_of(_BLANK)])


@dataclass(frozen=True, eq=False)
class Columns:
    """The readings of many inverters. One that is not `present` gives nothing, and does not run."""

    present: Bools
    volts: Floats  # phases x inverters
    _as_read: Sequence[InverterReading]
    _states: Sequence[InverterReading]
    _numbers: Floats  # fields x inverters
    _flags: Bools
    _runs: Bools  # by its measurements. Its state may say so too, as under a limit of 0 kW

    @staticmethod
    def of(
        readings: Sequence[InverterReading | None],
        states: Iterable[InverterReading | None] = repeat(None),
        before: "Columns | None" = None,
    ) -> "Columns":
        """Few states change in a poll, so the others are taken from the columns `before`."""
        as_read = [reading or _BLANK for reading in readings]
        own = [state or reading for state, reading in zip(states, as_read, strict=False)]
        if before:
            numbers, flags = before._numbers.copy(), before._flags.copy()
        else:
            numbers = np.empty((len(_NUMBER_ROWS), len(own)))
            flags = np.empty((len(_FLAGS), len(own)), dtype=bool)
        is_new = map(is_not, own, before._states if before else repeat(None))
        for i in compress(count(), is_new):
            numbers[: len(_NUMBERS), i] = _numbers_of(own[i])
            flags[:, i] = [*map(bool, _flags_of(own[i]))]
        numbers[len(_NUMBERS) :] = [_column(as_read, field) for field in _MEASURED]
        present, runs = np.fromiter(map(bool, readings), bool), _column(as_read, "running") > 0
        return Columns(present, _by_phase(as_read), as_read, own, numbers, flags, runs)

    def only(self, inverters: Bools) -> "Columns":
        present = self.present & inverters
        is_same = present.tobytes() == self.present.tobytes()
        return self if is_same else replace(self, present=present)

    def __len__(self) -> int:
        return len(self.present)

    def __getitem__(self, i: int) -> InverterReading | None:
        return self._as_read[i].under(self._states[i]) if self.present[i] else None

    def __iter__(self) -> Iterator[InverterReading | None]:
        return map(self.__getitem__, range(len(self)))

    def values(self, field: str) -> list[Any]:
        """Of a field that is not measured."""
        values = list(map(attrgetter(field), self._states))
        for i in (~self.present).nonzero()[0].tolist():
            values[i] = getattr(_BLANK, field)
        return values

    def floats(self, field: str) -> Floats:
        """NaN for None."""
        numbers: Floats = self._shown[0][_NUMBER_ROWS[field]]
        return numbers

    def flags(self, field: str) -> Bools:
        flags: Bools = self._shown[1][_FLAG_ROWS[field]]
        return flags

    @cached_property
    def _shown(self) -> tuple[Floats, Bools]:
        numbers = np.where(self.present, self._numbers, np.nan)
        flags = np.where(self.present, self._flags, _BLANK_FLAGS)
        flags[_FLAG_ROWS["running"]] |= self._runs & self.present
        numbers.flags.writeable = flags.flags.writeable = False
        return numbers, flags

    @cached_property
    def own_pu(self) -> Floats:
        """As `InverterReading.own_pu`."""
        is_given = np.abs(self.volts) > 0
        total_v = np.add.reduce(self.volts, where=is_given, initial=0)
        nominal_v = np.add.reduce(is_given) * self.floats("nominal_v")
        return np.asarray(total_v / np.where(nominal_v, nominal_v, np.nan))


class Answers(NamedTuple):
    """By device, in the order of `Station.devices`."""

    poll: Poll
    at_s: Floats
    stale_s: Floats
    answered: Bools  # at the latest attempt
    volts: Floats  # phases x devices
    inverters: Columns  # which are the first of them

    @staticmethod
    def of(station: Station, poll: Poll, before: "Answers | None" = None) -> "Answers":
        names, split = station.devices, len(station.feeder.inverters)
        samples = list(map(poll.as_read.get, names, repeat(_UNLISTED)))
        readings: list[Any] = list(map(attrgetter("reading"), samples))
        states = map(poll.states.get, names)
        inverters = Columns.of(readings[:split], states, before.inverters if before else None)
        others = _by_phase(it if hasattr(it, "volts") else _BLANK for it in readings[split:])
        wanted = station.voltage_places[0].max(initial=0) + 1
        phases = max(len(inverters.volts), len(others), wanted)
        volts = np.full((phases, len(names)), np.nan)
        volts[: len(inverters.volts), :split] = inverters.volts
        volts[: len(others), split:] = others
        at_s, stale_s = _column(samples, "at_s"), _column(samples, "stale_s")
        answered = np.array([not it.error and it.reading is not None for it in samples])
        return Answers(poll, at_s, stale_s, answered, volts, inverters)


def _column(rows: Sequence[Any], field: str) -> Floats:
    return np.fromiter(map(attrgetter(field), rows), float, len(rows))


def _by_phase(readings: Iterable[Any]) -> Floats:
    each = list(map(attrgetter("volts"), readings))
    by_phase = list(zip_longest(*each))
    return np.array(by_phase, dtype=float).reshape(len(by_phase), len(each))
