"""What the status page shows of each minute, and the file in which an older vvcd kept it."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from json import dumps
from pathlib import Path
from statistics import fmean

import numpy as np
from pydantic import FiniteFloat, TypeAdapter, ValidationError

from vvcd.evidence.calendar import local_s
from vvcd.evidence.interval import INTERVAL_S, Devices, Interval, Layout, Summary

MINUTE_S = 60
MAX_BYTES = 16 * 2**20  # read of history.jsonl; its two days of a hundred steppers take less


@dataclass(frozen=True)
class Minute:
    """The extremes and alarms of a minute, and the other values at its end."""

    unix_s: FiniteFloat  # of its first poll
    in_control: bool
    out_of_band: bool
    alarms: dict[str, str]  # each kind, with one of its subjects
    switched: tuple[str, ...]  # the line switches that are out of their normal position
    positions: dict[str, int]  # by tap changer or capacitor
    # These are None while the feeder is not seen.
    lowest_pu: FiniteFloat | None = None
    highest_pu: FiniteFloat | None = None
    load_kw: FiniteFloat | None = None
    pv_kw: FiniteFloat | None = None
    vars_kvar: FiniteFloat | None = None
    curtailed_kw: FiniteFloat | None = None
    until_unix_s: FiniteFloat | None = None  # of its last poll; None from history.jsonl
    off_day: bool = False

    def including(self, later: "Minute") -> "Minute":
        return replace(
            later,
            unix_s=self.unix_s,
            out_of_band=self.out_of_band or later.out_of_band,
            alarms=self.alarms | later.alarms,
            lowest_pu=min(filter(None, (self.lowest_pu, later.lowest_pu)), default=None),
            highest_pu=max(filter(None, (self.highest_pu, later.highest_pu)), default=None),
        )

    def to_json(self) -> bytes:
        return _JSON.dump_json(self)


_JSON = TypeAdapter(Minute)


def minutes_in(texts: Iterable[bytes]) -> Iterator[Minute]:
    """Those that are whole."""
    for text in texts:
        with suppress(ValidationError):
            if 0 <= (minute := _JSON.validate_json(text)).unix_s < 2**33:
                yield minute


def read_history(path: Path) -> list[Minute]:
    with path.open("rb") as file:
        return list(minutes_in(file.read(MAX_BYTES).splitlines()))


def as_intervals(minutes: list[Minute]) -> Iterator[Interval]:
    """With what they have: no head power, no readings, and steps only from minute to minute."""
    layout = Layout(tuple(dict.fromkeys(name for each in minutes for name in each.positions)))
    unknown = np.full(len(layout.steppers), np.nan)
    position = unknown
    for _, each in groupby(minutes, lambda minute: minute.unix_s // INTERVAL_S):
        group, steps = list(each), np.zeros(len(unknown))
        for minute in group:
            now = np.array([minute.positions.get(name, np.nan) for name in layout.steppers])
            steps += np.nan_to_num(np.abs(now - position))
            position = np.where(np.isnan(now), position, now)
        devices = Devices(position, steps, unknown, unknown, unknown, np.zeros(0))
        yield Interval(_summary(group), layout, devices)


def _summary(minutes: list[Minute]) -> Summary:
    def known(key: str) -> list[float]:
        return [value for each in minutes if (value := getattr(each, key)) is not None]

    return Summary(
        unix_s=minutes[0].unix_s,
        calendar_s=local_s(minutes[0].unix_s),
        seconds=MINUTE_S * len(minutes),
        mode="auto" if any(known("in_control")) else "unknown",
        control_s=MINUTE_S * sum(known("in_control")),
        seen_s=MINUTE_S * len(known("lowest_pu")),
        outside_s=MINUTE_S * sum(known("out_of_band")),
        switched=dumps(minutes[-1].switched),
        pv_kw=fmean(known("pv_kw")) if known("pv_kw") else None,
        curtailed_kwh=sum(known("curtailed_kw")) * MINUTE_S / 3600,
        lowest_pu=min(known("lowest_pu"), default=None),
        highest_pu=max(known("highest_pu"), default=None),
    )
