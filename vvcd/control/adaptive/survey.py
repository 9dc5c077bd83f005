"""What the site's devices can achieve at best, on the model alone."""

from dataclasses import replace

import numpy as np

from vvcd.control.adaptive.allowance import Allowance
from vvcd.control.adaptive.descent import descend
from vvcd.control.adaptive.optimiser import Forecast, Optimiser
from vvcd.control.adaptive.situation import Situation, Sun
from vvcd.control.cascade import neighbour_moves
from vvcd.control.plan import Authority
from vvcd.control.safety.stepper_guard import tap_range
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats
from vvcd.values import InverterReading

MARGIN_PU = 0.002  # soft limits give a little, so aim inside the band
MAX_SEARCHES = 8
_NO_READING = InverterReading(None, None, (), True, None, None, None, True, True, None, False)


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
    """Each node's voltage at the setting of taps, capacitors and vars that best holds the band.

    As in the daemon, a node that nothing mends does not drag the others out.
    """
    optimiser = Optimiser(station)
    now = _situation(station, optimiser, supposed_state(station, load, sun))
    best = _search(station, optimiser, now)
    allowance = Allowance(station, optimiser)
    allowance.review(now, best)
    if allowance.granted_pu is None:
        return best.v_pu
    return _search(station, optimiser, replace(now, allowance_pu=allowance.granted_pu)).v_pu


def _situation(station: Station, optimiser: Optimiser, state: FeederState) -> Situation:
    """With the inverters that the daemon would leave alone on the model's power factor."""
    readings = [
        _NO_READING._replace(own_power_factor=each.power_factor)
        for each in station.feeder.inverters
    ]
    authority, own = replace(full_authority(station), readings=readings), optimiser.own_control
    if left_alone := list(own.better_left_alone(authority)):
        authority, kw, kvar = authority.without(left_alone), state.kw.copy(), state.kvar.copy()
        own_kw, own_kvar = own.alone(authority, kw, kvar)
        kw[left_alone], kvar[left_alone] = own_kw[left_alone], own_kvar[left_alone]
        at = optimiser.foresee(state, kw, kvar, state.point.positions, state.volts)
        state = replace(state, point=at.point, volts=at.volts, v_pu=at.v_pu, kw=kw, kvar=kvar)
    margin_pu, steady = np.full(len(state.v_pu), MARGIN_PU), Sun(state.kw, state.kw)
    return Situation(station.band, state, authority, margin_pu, steady, steady)


def _search(station: Station, optimiser: Optimiser, now: Situation) -> Forecast:
    authority, moves = now.authority, neighbour_moves(station.network)
    positions = np.clip(now.positions, authority.lowest, authority.highest)
    free_of_charge = np.zeros(len(positions))
    for _ in range(MAX_SEARCHES):
        best = optimiser.optimise(now, positions)
        if station.band.holds(best.v_pu) or not authority.can_raise.any():
            break
        state = replace(now.state, point=best.point, volts=best.volts, kvar=best.kvar)
        now = replace(now, state=state)
        scenarios = [(1.0, optimiser.program(now, best))]
        positions = descend(
            station, moves, authority, best, scenarios, free_of_charge, hysteresis=0
        )
        if (positions == best.point.positions).all():
            break
    return best
