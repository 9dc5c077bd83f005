"""Each switch's position, and how it is known."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from vvcd.control.station import Station
from vvcd.errors import InputError, suggest
from vvcd.grid.switching import NORMAL, Configuration
from vvcd.values import Sample, SwitchReading

# A recloser's whole sequence is followed at once. More changes than that, each within this time
# of the last, are chatter: the switch is followed again when it has stood still for as long.
FOLLOWED_CHANGES, STILL_S = 3, 300

Known = Literal["model", "assumed", "reported", "stated", "inferred"]


class SwitchState(NamedTuple):
    name: str  # of its line in the feeder
    closed: bool
    normally_closed: bool
    known: Known
    device: str | None  # the site's entry that reports it


class Report:
    """What one switch says, debounced. One that falls silent stays where it was."""

    def __init__(self, closed: bool) -> None:
        self.closed: bool | None = None
        self._last, self._changes, self._changed_s = closed, 0, 0.0

    @property
    def chatters(self) -> bool:
        return self._changes > FOLLOWED_CHANGES

    def note(self, closed: bool, at_s: float) -> None:
        if at_s - self._changed_s >= STILL_S:
            self._changes = 0
        if closed != self._last:
            self._last, self._changes, self._changed_s = closed, self._changes + 1, at_s
        if not self.chatters:
            self.closed = closed


class Positions:
    """An operator's word counts first, then the readings, then a report, then the model."""

    def __init__(self, normal: Station) -> None:
        self._lines = lines = normal.feeder.wiring.lines
        self._devices = {line: device for device, line in normal.switches.items()}
        self._reports = {line: Report(lines[line].closed) for line in self._devices}
        self.names = sorted({*normal.feeder.wiring.switches, *self._devices})
        self.stated: dict[str, bool] = {}
        self._inferred: dict[str, bool] = {}

    def read(self, samples: Mapping[str, Sample]) -> None:
        for line, report in self._reports.items():
            sample, before = samples[self._devices[line]], report.closed
            if isinstance(sample.reading, SwitchReading) and not sample.error:
                report.note(sample.reading.closed, sample.at_s)
            if report.closed != before:
                self._inferred.pop(line, None)

    def state(self, name: str, closed: bool | None) -> str:
        """Take an operator's word for a switch or any line; None withdraws it. Gives the line."""
        lines = {device.lower(): line for line, device in self._devices.items()}
        line = lines.get(name.lower(), name.lower().removeprefix("line."))
        if line not in self._lines:
            mend = suggest(line, self.names) if self.names else ""
            raise InputError(f'The feeder has no switch or line "{name}". {mend}'.strip())
        self._inferred.pop(line, None)
        self.stated.pop(line, None)
        if closed is not None:
            self.stated[line] = closed
        return line

    def infer(self, moved: Configuration) -> None:
        self._inferred = {n: self._lines[n].closed != (n in moved) for n in moved ^ self.told}

    @property
    def told(self) -> Configuration:
        """The configuration by reports and the operator alone."""
        return self._moved(self._reported | self.stated)

    @property
    def moved(self) -> Configuration:
        return self._moved(self._reported | self._inferred | self.stated)

    @property
    def chattering(self) -> list[str]:
        return [self._devices[line] for line, report in self._reports.items() if report.chatters]

    def states(self, cuts: Configuration, assumed: Configuration = NORMAL) -> Iterator[SwitchState]:
        """`cuts` are the lines that an outage shows to be open, and `assumed` were so lately."""
        sources: dict[Known, Mapping[str, bool]] = {
            "assumed": dict.fromkeys(assumed if self._has_silent_tie else (), True),
            "reported": self._reported,
            "inferred": self._inferred | dict.fromkeys(cuts, False),
            "stated": self.stated,
        }
        for name in sorted(
            {*self.names, *self.stated, *self._inferred, *cuts, *sources["assumed"]}
        ):
            normal = self._lines[name].closed
            state = SwitchState(name, normal, normal, "model", self._devices.get(name))
            for known, positions in sources.items():
                if name in positions:
                    state = state._replace(closed=positions[name], known=known)
            yield state

    @property
    def _has_silent_tie(self) -> bool:
        told = self._reported | self.stated
        return any(not self._lines[name].closed and name not in told for name in self.names)

    @property
    def _reported(self) -> dict[str, bool]:
        return {line: r.closed for line, r in self._reports.items() if r.closed is not None}

    def _moved(self, closed: Mapping[str, bool]) -> Configuration:
        return frozenset(name for name in closed if closed[name] != self._lines[name].closed)
