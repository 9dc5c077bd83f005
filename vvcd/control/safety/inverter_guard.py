"""The watch on whether inverters give the vars that they acknowledged."""

from collections.abc import Iterator, Mapping

from vvcd.control.capacity import var_limits_kvar
from vvcd.control.snapshot import Snapshot
from vvcd.values import InverterReading

# An inverter does not follow if it stays this far from its set point for this long, and comes no
# nearer. Distances are shares of its rating. Real ones take seconds, unless their ramp is limited.
ASTRAY, PROGRESS, FOLLOW_S = 0.1, 0.02, 180


class InverterGuard:
    def __init__(self, inverters: Mapping[str, int]) -> None:
        self._inverters = inverters
        self._astray: dict[str, tuple[float, float]] = {}  # since when, and its kvar then

    def observe(self, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
        """Each inverter that does not follow, and how that shows."""
        limits = var_limits_kvar(snapshot.ratings, snapshot.measurements.kw)
        lowest, highest, ratings = (
            each.tolist() for each in (*limits, snapshot.ratings.rating_kva)
        )
        before, self._astray = self._astray, {}
        for name, i in self._inverters.items():
            reading = snapshot.trusted.get(name)
            if not isinstance(reading, InverterReading) or not reading.running:
                continue
            kvar, setpoint = reading.kvar, reading.setpoint_kvar
            if kvar is None or setpoint is None:
                continue
            expected = min(max(setpoint, lowest[i]), highest[i])
            if abs(kvar - expected) > ASTRAY * ratings[i]:
                since_s, then = before.get(name, (snapshot.now_s, kvar))
                if (kvar - then if expected > kvar else then - kvar) > PROGRESS * ratings[i]:
                    since_s, then = snapshot.now_s, kvar
                if snapshot.now_s - since_s < FOLLOW_S:
                    self._astray[name] = since_s, then
                else:
                    yield name, f"it gives {kvar:.1f} kvar when set to {expected:.1f}"
