"""What the site's devices can achieve at best, on the model alone."""

from dataclasses import replace

import numpy as np

from vvcd.control.adaptive.candidates import Candidates
from vvcd.control.adaptive.cost import Cost, furthest_pu
from vvcd.control.adaptive.response import Response, linear_model
from vvcd.control.adaptive.scenarios import NOW, steady
from vvcd.control.adaptive.settings import left_alone, without_unfit
from vvcd.control.columns import Columns
from vvcd.control.plan import Authority
from vvcd.control.safety.stepper_guard import tap_range
from vvcd.control.station import Station
from vvcd.grid.estimate.correction import Correction
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats
from vvcd.values import InverterReading

MOST_SEARCHES = 4
_NO_READING = InverterReading(None, None, (), True, None, None, None, True, True, None, False)


def supposed_state(station: Station, load: float, sun: float) -> FeederState:
    """The feeder with every load and every inverter at these shares of its peak, and no vars."""
    network = station.network
    legs, kw = station.feeder.legs, sun * network.peak_kw
    power = np.where(legs.is_load, load * legs.power_kva, legs.power_kva)
    point = network.injecting(replace(network.typical, power_kva=power), kw)
    volts = network.flow.solve(point, network.typical_volts)
    zeros, unmeasured = np.zeros(len(volts)), np.full(station.sensors.count, np.nan)
    v_pu, used, correction = np.abs(volts), unmeasured > 0, Correction.none(volts)
    return FeederState(
        point, volts, v_pu, zeros, zeros, kw, 0 * kw, kw < 0, unmeasured, used, correction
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
        readings=Columns.of(
            [_NO_READING._replace(own_power_factor=each.power_factor) for each in feeder.inverters]
        ),
        held=np.isin(np.arange(len(movable)), list(station.steppers.values())),
        takes_curves=np.zeros_like(free),
        budget_used=np.zeros(len(free)),
        most_kvar=np.full(len(free), np.inf),
    )


def best_voltages(station: Station, load: float, sun: float) -> Floats:
    """Each node's voltage at the setting of taps, capacitors and vars that best holds the band.

    As in the daemon, a node that nothing mends does not drag the others out.
    """
    state, authority = supposed_state(station, load, sun), full_authority(station)
    authority = without_unfit(station, authority)[0]
    empty, sensitivity = left_alone(state, authority), None
    settings, scenarios = empty, steady(station, state)
    for _ in range(MOST_SEARCHES):
        sensitivity = linear_model(station, state, sensitivity)
        response = Response(station, state, station.ratings, scenarios, sensitivity, 0 * state.kw)
        near = response.unanswered()
        alone = response.respond(empty, near)
        cost = Cost(response, authority, alone, furthest_pu(response, alone))
        candidates = Candidates(cost, settings)
        start = candidates.priced(settings, response.respond(settings, near))
        settings, best, *_ = candidates.with_best_taps(candidates.taking_over(start))
        if station.band.holds(best.v_pu[NOW]):
            break
        state = replace(state, point=best.now, volts=best.volts[NOW])
    return np.asarray(best.v_pu[NOW])
