"""The devices that vvcd owes a release. The journal keeps their names through a crash."""

from collections.abc import Iterable, Mapping
from math import inf

from vvcd.service.release import held_by_vvcd
from vvcd.site import Site
from vvcd.values import Command, InverterReading, Outcome, Sample, StepperReading

LAPSE_SLACK_S = 60  # a device's timer runs on a clock of its own, and may count in minutes


class Holdings:
    """A device enters before the first command to it is sent, and leaves when it is released."""

    def __init__(self, site: Site) -> None:
        self._lasts_s = site.control.lease_s + LAPSE_SLACK_S
        self._opted_in = {e.name: e.allow_no_timer for e in (*site.steppers, *site.inverter)}
        self._commanded_s: dict[str, float] = {}
        self.samples: Mapping[str, Sample] = {}  # of the latest poll
        self.changed = False  # since it was last stored

    def names(self) -> list[str]:
        return sorted(self._commanded_s)

    def add(self, names: Iterable[str], now_s: float) -> None:
        for name in names:
            if name in self._opted_in:
                self.changed |= name not in self._commanded_s
                self._commanded_s[name] = now_s

    def add_commanded(self, commands: Iterable[Command], now_s: float) -> None:
        self.add((command.device for command in commands if command.action != "release"), now_s)

    def add_found(self, but: Iterable[str], now_s: float) -> None:
        """Those that say that they are held, though nothing here recalls taking them."""
        for name in self._opted_in.keys() - self._commanded_s.keys() - set(but):
            reading, _, error, *_ = self.samples[name]
            if not error and held_by_vvcd(reading, self._opted_in[name]):
                self.add([name], now_s)

    def settle(self, outcomes: Iterable[Outcome], now_s: float) -> None:
        for command, result, _ in outcomes:
            name = command.device
            if command.action != "release":
                self.add([name] if result != "failed" else [], now_s)
            elif name in self._commanded_s and (result == "done" or self.lapsed(name, now_s)):
                del self._commanded_s[name]
                self.changed = True

    def lapsed(self, name: str, now_s: float) -> bool:
        """It does not answer, and its own timer has surely handed it back."""
        sample = self.samples.get(name)
        if not (sample and sample.error):
            return False
        has_timer = not self._opted_in[name]  # or vvcd would not have taken it
        if isinstance(sample.reading, InverterReading | StepperReading):
            has_timer = sample.reading.has_timer
        return has_timer and now_s - self._commanded_s.get(name, -inf) > self._lasts_s
