"""The watch on whether inverters give the vars that they took."""

from collections.abc import Iterator

import numpy as np

from vvcd.control.capacity import var_limits_kvar
from vvcd.control.columns import Columns
from vvcd.control.curves import Curves
from vvcd.control.ledger.inhibits import Reason, because
from vvcd.control.snapshot import Snapshot
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats
from vvcd.values import Curve, Outcome

# An inverter does not follow if it stays this far from its set point for this long, and comes no
# nearer. Distances are shares of its rating. Real ones take seconds, unless their ramp is limited.
ASTRAY, PROGRESS, FOLLOW_S = 0.1, 0.02, 180
CURVE_INPUT_PU = 0.01  # the voltage that drives a curve may differ this much from the one reported


class Following:
    def __init__(self) -> None:
        self._astray: dict[str, tuple[float, float]] = {}  # since when, and its kvar then
        self._unsure: set[str] = set()
        self._curves: tuple[list[Curve | None], Curves] = [], Curves.of([])  # and as a table

    def settle(self, outcome: Outcome) -> None:
        """After a write that was cut short, its registers need not show what it follows."""
        command, result, *_ = outcome
        if command.action == "vars" and result == "unknown":
            self._unsure.add(command.device)
        elif command.action in ("vars", "curve") and result == "done":
            self._unsure.discard(command.device)

    def observe(
        self, snapshot: Snapshot, state: FeederState | None = None
    ) -> Iterator[tuple[str, Reason]]:
        """Each inverter that does not follow, and how that shows.

        If it does follow at the voltage that `state` gives it, then its reading is at fault.
        """
        readings, rating_kva = snapshot.running, snapshot.ratings.rating_kva
        given_kvar = readings.floats("kvar")
        expected_kvar = self._expected_kvar(snapshot, readings, given_kvar)
        before, self._astray = self._astray, {}
        if not (is_astray := np.abs(given_kvar - expected_kvar) > ASTRAY * rating_kva).any():
            return
        for name in snapshot.station.named(is_astray):
            if name in self._unsure:
                continue
            i = snapshot.station.inverters[name]
            kvar, expected = float(given_kvar[i]), expected_kvar[i]
            since_s, then = before.get(name, (snapshot.now_s, kvar))
            if (kvar - then if expected > kvar else then - kvar) > PROGRESS * rating_kva[i]:
                since_s, then = snapshot.now_s, kvar
            if snapshot.now_s - since_s < FOLLOW_S:
                self._astray[name] = since_s, then
                continue
            off_pu = _misread_pu(state, snapshot.station.voltage_slots[name])
            at_estimate = float(self._expected_kvar(snapshot, readings, given_kvar, off_pu)[i])
            if abs(kvar - at_estimate) <= ASTRAY * rating_kva[i]:
                yield name, because("misreads_voltage", off_pu=off_pu)
            else:
                yield name, because("not_following", kvar=kvar, asked=at_estimate)

    def _expected_kvar(
        self, snapshot: Snapshot, readings: Columns, kvar: Floats, off_pu: float = 0
    ) -> Floats:
        """The nearest to `kvar` that vvcd's commands allow, if voltages read `off_pu` high.

        NaN where there is no command to follow, or no voltage to judge a curve by.
        """
        if (curves := readings.values("curve")) != self._curves[0]:
            self._curves = curves, Curves.of(curves)
        is_on_curve = readings.flags("curve") & ~readings.flags("adopting")
        v_pu = readings.own_pu - off_pu + [[CURVE_INPUT_PU], [-CURVE_INPUT_PU]]
        on_curve_kvar = np.where(is_on_curve & ~np.isnan(v_pu), self._curves[1].at(v_pu)[0], np.nan)
        setpoint_kvar = readings.floats("setpoint_kvar")
        least, most = np.where(np.isnan(setpoint_kvar), on_curve_kvar, setpoint_kvar)
        # Watts may squeeze the vars towards zero, and no further than the limits.
        lowest, highest = var_limits_kvar(snapshot.ratings, snapshot.measurements.kw)
        least, most = (
            np.where(highest < least, highest, least),
            np.where(lowest > most, lowest, most),
        )
        return np.asarray(np.minimum(np.maximum(kvar, least), most))


def _misread_pu(state: FeederState | None, slot: slice) -> float:
    """How far its voltages read above the estimate, if they were left out of it; else 0."""
    if not state or state.used[slot].any() or np.isnan(state.residual[slot]).all():
        return 0
    return float(np.nanmean(state.residual[slot]))
