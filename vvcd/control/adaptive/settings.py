"""A whole plan: what each device is to do. And what the devices do now, or would if left alone."""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from vvcd.control.adaptive.scenarios import NAMES
from vvcd.control.curves import Curves
from vvcd.control.plan import Authority
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Bools, Floats, Ints
from vvcd.values import Curve, InverterReading

METER_ERROR = 0.01  # an inverter that reads this near its rating, or a limit, may be at it


@dataclass(frozen=True, eq=False)
class Settings:
    # By stepper.
    held: Bools  # the others follow their own control
    positions: Ints  # of those that are held
    set_v: Floats  # the set voltage of one that is not; NaN for the model's
    # By inverter.
    taken: Bools  # it follows vvcd; the others, their owners
    curves: Curves  # fixed vars are a level one
    later_kvar: Floats  # scenarios x inverters: what vvcd's next polls would add to fixed vars
    power_factor: Floats  # of one that holds that; else 1
    vars_first: Bools
    limit_kw: Floats  # infinite for none

    def with_curves(self, inverters: Bools, curves: Curves, later_kvar: Floats) -> "Settings":
        return replace(
            self,
            taken=self.taken | inverters,
            curves=curves.where(inverters, self.curves),
            later_kvar=np.where(inverters, later_kvar, self.later_kvar),
            power_factor=np.where(inverters, 1, self.power_factor),
        )


def left_alone(state: FeederState, authority: Authority) -> Settings:
    """The empty plan, which is the feeder with no daemon. Vars that nothing explains stay."""
    readings, positions = authority.readings, state.point.positions
    unknown = ~readings.present
    own_curves = Curves.of(authority.readings.values("own_curve"))
    factors = authority.readings.values("own_power_factor")
    return Settings(
        held=np.zeros(len(positions), dtype=bool),
        positions=positions,
        set_v=authority.of_set_voltages("own_v"),
        taken=np.zeros_like(unknown),
        curves=Curves.level(state.kvar).where(unknown, own_curves),
        later_kvar=np.zeros((len(NAMES), len(readings))),
        power_factor=np.array([factor or 1 for factor in factors], dtype=float),
        vars_first=authority.readings.flags("own_vars_first"),
        limit_kw=np.full(len(readings), np.inf),
    )


def in_force(alone: Settings, authority: Authority, last: Settings | None) -> Settings:
    """As the devices report it. `last` has what they cannot: a curve that is still on its way."""
    columns = authority.readings
    reported = list(map(_ours, columns.values("curve"), columns.values("setpoint_kvar")))
    taken = np.array([bool(curve) for curve in reported], dtype=bool)
    now = alone.with_curves(taken, Curves.of(reported), (last or alone).later_kvar)
    vars_first = np.where(taken, columns.flags("vars_first"), alone.vars_first)
    if last and (adopting := columns.flags("adopting") & last.taken).any():
        now = now.with_curves(adopting, last.curves, last.later_kvar)
        vars_first = np.where(adopting, last.vars_first, vars_first)
    now = replace(now, vars_first=vars_first, limit_kw=_limits_kw(authority))
    return replace(now, held=authority.held, set_v=authority.of_set_voltages("now_v"))


def sun_kw(station: Station, state: FeederState, authority: Authority) -> Floats:
    """What each inverter could give. One that is held down does not tell.

    It is taken to have the sun that the others have, and at least a little more than it gives.
    If it is at a limit, or injects, it is taken to have at least half of the rest.
    """
    kw, peak_kw = np.maximum(state.kw, 0), station.network.peak_kw
    rating_kva = authority.ratings.rating_kva
    full = np.hypot(kw, state.kvar) > (1 - METER_ERROR) * rating_kva
    limited = authority.may_curtail and kw > (1 - METER_ERROR) * _limits_kw(authority)
    if not (held_down := full | limited).any():
        return kw
    most_kw = np.minimum(peak_kw, rating_kva)
    others = (kw @ ~held_down) / (peak_kw @ ~held_down or 1)
    least_kw = np.where(
        limited | (state.kvar > 0), (kw + most_kw) / 2, kw + METER_ERROR * rating_kva
    )
    guess_kw = np.minimum(np.maximum(others * peak_kw, least_kw), most_kw)
    return np.where(held_down, np.maximum(kw, guess_kw), kw)


def without_unfit(station: Station, authority: Authority) -> tuple[Authority, dict[str, str]]:
    """Without the inverters that are better left alone; and why each is."""
    readings = authority.readings
    # An own curve matters only where vvcd can send none.
    in_doubt = readings.flags("own_curve") & ~authority.takes_curves
    in_doubt |= readings.flags("own_power_factor")
    unfit = {
        name: why
        for name in station.named(in_doubt)
        if (reading := readings[station.inverters[name]])
        if (why := why_left_alone(station, name, reading))
    }
    return authority.without([station.inverters[name] for name in unfit]), unfit


def why_left_alone(station: Station, name: str, reading: InverterReading) -> str:
    """Why its own control can do what nothing that `adaptive` could send it can; else empty."""
    control = station.site.control
    if not (reading.own_curve or reading.own_power_factor) or control.strategy != "adaptive":
        return ""
    i = station.inverters[name]
    takes_none = reading.why_no_curves or name in station.without_curves
    if reading.own_curve and control.dispatch == "curve" and takes_none:
        return "its own volt-var curve answers faster than fixed vars could"
    factor, peak_kw = reading.own_power_factor or 1, station.network.peak_kw[i]
    kva = reading.rating_kva or station.ratings.rating_kva[i]
    on_curves = control.dispatch == "curve" and not takes_none
    if factor < 0 and not (control.curtail or (on_curves and reading.own_vars_first)):
        own_kvar = min(peak_kw / -factor, kva) * sqrt(1 - factor**2)
        if own_kvar > sqrt(max(kva**2 - peak_kw**2, 0)):
            return "at full sun its own power factor absorbs more vars than vvcd could ask for"
    return ""


def _ours(curve: Curve | None, setpoint_kvar: float | None) -> Curve | None:
    return curve if curve or setpoint_kvar is None else Curve((1,), (setpoint_kvar,), 0)


def _limits_kw(authority: Authority) -> Floats:
    return np.fmin(authority.readings.floats("limit_kw"), np.inf)
