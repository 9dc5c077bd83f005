"""How well a site's devices would let vvcd see its feeder, and where meters would help most."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vvcd.control.observer import BLIND_PU
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import Estimator, Measurements
from vvcd.grid.estimate.sensors import PowerSensor, Sensors
from vvcd.grid.model import GROUND, Bools, Feeder, Floats, Pair

CANDIDATES = 12  # buses that are tried: the least certain one of each of so many zones
MOST_METERS = 3


class NewMeter(NamedTuple):
    bus: str
    element: str
    terminal: int  # from 1
    uncertainty_pu: float  # of the least certain node, with this meter and those before it


@dataclass(frozen=True)
class Blindness:
    node: str  # the least certain
    uncertainty_pu: float
    meters: list[NewMeter]  # the most helpful first


def blindness(station: Station) -> Blindness | None:
    """None if vvcd would see well enough to act, with every device answering."""
    if not station.sensors.voltage_count:
        return None
    uncertainty_pu = _Trial(station, []).uncertainty_pu([])
    if uncertainty_pu.max() <= BLIND_PU:
        return None
    worst = int(uncertainty_pu.argmax())
    meters = list(_best_meters(station, uncertainty_pu))
    return Blindness(station.feeder.nodes[worst], float(uncertainty_pu[worst]), meters)


def _best_meters(station: Station, uncertainty_pu: Floats) -> Iterator[NewMeter]:
    places = _candidates(station, uncertainty_pu)
    trial, buses = _Trial(station, list(places.values())), list(places)
    chosen = _choose(trial, len(buses))
    for count, index in enumerate(chosen, 1):
        meter, left_pu = places[buses[index]], trial.uncertainty_pu(chosen[:count]).max()
        yield NewMeter(buses[index], meter.element, meter.end + 1, float(left_pu))


def _choose(trial: "_Trial", count: int) -> list[int]:
    """Take the most helpful meter until vvcd sees. Then drop any that later ones make needless."""

    def sees(meters: list[int]) -> bool:
        return bool(trial.uncertainty_pu(meters).max() <= BLIND_PU)

    chosen: list[int] = []
    while len(chosen) < min(MOST_METERS, count) and not sees(chosen):
        others = (i for i in range(count) if i not in chosen)
        chosen.append(min(others, key=lambda i: _shortfall(trial.uncertainty_pu([*chosen, i]))))
    for index in chosen[:-1]:
        if sees(rest := [i for i in chosen if i != index]):
            chosen = rest
    return chosen


def _shortfall(uncertainty_pu: Floats) -> tuple[float, float]:
    """Over all nodes, since where two branches are unseen, no one meter mends the worst."""
    return float(np.maximum(uncertainty_pu - BLIND_PU, 0).sum()), float(uncertainty_pu.max())


def _candidates(station: Station, uncertainty_pu: Floats) -> dict[str, PowerSensor]:
    """By bus, a meter on what feeds it."""
    feeder, feeds = station.feeder, _feeds(station.feeder)
    order = np.argsort(-uncertainty_pu, kind="stable")
    order = order[(uncertainty_pu[order] > 0) & np.isin(order, list(feeds))]
    firsts = np.unique(station.network.zones.of_node[order], return_index=True)[1]
    places: dict[str, PowerSensor] = {}
    for node in order[np.sort(firsts)].tolist():
        places.setdefault(feeder.nodes[node].rpartition(".")[0], feeds[node])
    return dict(list(places.items())[:CANDIDATES])


def _feeds(feeder: Feeder) -> dict[int, PowerSensor]:
    """For each node, the far end of a line that leads to it; or else a transformer's winding."""
    feeds: dict[int, PowerSensor] = {}
    for name in feeder.terminals:
        if name.startswith("transformer."):
            for end, terminal in enumerate(feeder.terminals[name][1:], 1):
                feeds |= dict.fromkeys(terminal.nodes.tolist(), PowerSensor(name, end, -1))
    for name, line in feeder.wiring.lines.items():
        if line.closed:
            first_km, second_km = feeder.distance_km[line.ends.max(axis=1)]
            end = int(second_km >= first_km)
            meter = PowerSensor(f"line.{name}", end, -1 if end else 1)
            feeds |= dict.fromkeys(line.ends[end].tolist(), meter)
    return feeds


class _Trial:
    """The estimate at a typical load, with some more meters that may each answer or not."""

    def __init__(self, station: Station, more: list[PowerSensor]) -> None:
        self._station, network = station, station.network
        own, feeder = station.sensors, station.feeder
        nodes = [meter.terminal(feeder).nodes.tolist() for meter in more]
        pairs: list[Pair] = [(node, GROUND) for each in nodes for node in each]
        sensors = Sensors(network, [*own.pairs, *pairs], [*own.meters, *more])
        # For each reading, which of the further meters gives it; -1 if the site's own does.
        of_voltage = np.repeat(np.arange(len(more)), [len(each) for each in nodes])
        own_voltages, own_powers = np.split(np.full(own.count, -1), [own.voltage_count])
        self._giver = np.concatenate([own_voltages, of_voltage, own_powers, of_voltage.repeat(2)])
        self._readings = sensors.predict(network.typical, network.typical_volts)
        self._estimator = Estimator(network, sensors, np.arange(sensors.count))

    def uncertainty_pu(self, answering: list[int]) -> Floats:
        """Of each node; 0 where it is not watched."""
        station, feeder = self._station, self._station.feeder
        output = np.where(_listed(station.inverters, len(feeder.inverters)), 0, np.nan)
        is_known = _listed(station.steppers, len(feeder.steppers))
        is_known |= np.array([not stepper.automatic for stepper in feeder.steppers], dtype=bool)
        seen = Measurements(
            readings=np.where(np.isin(self._giver, [-1, *answering]), self._readings, np.nan),
            kw=output,
            kvar=output,
            positions=np.where(is_known, feeder.positions, np.nan),
        )
        state = self._estimator.update(seen, learn=False)
        return state.uncertainty_pu * np.isfinite(station.band.low_pu)


def _listed(indices: dict[str, int], count: int) -> Bools:
    return np.isin(np.arange(count), list(indices.values()))
