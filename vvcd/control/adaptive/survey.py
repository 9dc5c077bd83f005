"""What the site's devices can achieve at best, on the model alone."""

from dataclasses import replace

import numpy as np

from vvcd.control.adaptive.descent import descend
from vvcd.control.adaptive.optimiser import Optimiser
from vvcd.control.adaptive.situation import Situation, Sun
from vvcd.control.cascade import neighbour_moves
from vvcd.control.plan import Authority
from vvcd.control.safety.stepper_guard import tap_range
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats

MARGIN_PU = 0.002  # soft limits give a little, so aim inside the band
MAX_SEARCHES = 8


def supposed_state(station: Station, load: float, sun: float) -> FeederState:
    """The feeder with every load and every inverter at these shares of its peak, and no vars."""
    network = station.network
    legs, kw = station.feeder.legs, sun * network.peak_kw
    power = np.where(legs.is_load, load * legs.power_kva, legs.power_kva)
    point = network.injecting(replace(network.typical, power_kva=power), kw)
    volts = network.flow.solve(point, network.typical_volts)
    zeros, unmeasured = np.zeros(len(volts)), np.full(station.sensors.count, np.nan)
    return FeederState(
        point, volts, np.abs(volts), zeros, zeros, kw, 0 * kw, unmeasured, unmeasured > 0
    )


def full_authority(station: Station) -> Authority:
    """Every device of the site, over its whole range."""
    site, feeder = station.site, station.feeder
    lowest, highest = feeder.positions, feeder.positions
    for entry in site.steppers:
        index = station.steppers[entry.name]
        lowest[index], highest[index] = tap_range(entry, feeder.steppers[index])
    free = np.isin(np.arange(len(feeder.inverters)), list(station.inverters.values()))
    movable = lowest < highest
    return Authority(
        acting=True,
        ratings=station.ratings,
        free=free,
        setpoint_kvar=np.full(len(free), np.nan),
        lowest=lowest,
        highest=highest,
        can_lower=movable,
        can_raise=movable,
        readings=[None] * len(free),
        takes_curves=np.zeros_like(free),
        budget_used=np.zeros(len(free)),
    )


def best_voltages(station: Station, load: float, sun: float) -> Floats:
    """Each node's voltage at the setting of taps, capacitors and vars that best holds the band."""
    state, authority = supposed_state(station, load, sun), full_authority(station)
    optimiser, moves = Optimiser(station), neighbour_moves(station.network)
    margin_pu = np.full(len(state.v_pu), MARGIN_PU)
    positions = np.clip(state.point.positions, authority.lowest, authority.highest)
    for _ in range(MAX_SEARCHES):
        steady = Sun(state.kw, state.kw)
        now = Situation(station.band, state, authority, margin_pu, steady, steady)
        best = optimiser.optimise(now, positions)
        if station.band.holds(best.v_pu) or not authority.can_raise.any():
            break
        state = replace(state, point=best.point, volts=best.volts, kvar=best.kvar)
        program = optimiser.program(replace(now, state=state), best)
        positions = descend(
            station, moves, authority, best, [(1, program)], np.zeros(len(positions)), hysteresis=0
        )
        if (positions == best.point.positions).all():
            break
    return best.v_pu
