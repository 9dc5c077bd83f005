"""How a new plant is wired to a bus: its phases, and whether to neutral or between them."""

from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from vvcd.errors import InputError, suggest
from vvcd.grid.floating import UNGROUNDED
from vvcd.grid.flow.impedance import factorise
from vvcd.grid.model import GROUND, Feeder, Ints, Pair, Phasors

from ..plant.wiring import PHASES

PRIMARY_V = 1000  # to ground
OPPOSED = -0.9  # the cosine between the two halves of a centre-tapped winding is below this
UNEVEN = 1.3  # between phases' voltages to neutral: a four-wire delta's high leg has 1.73


@dataclass(frozen=True)
class Connection:
    bus: str
    numbers: tuple[int, ...]  # of its nodes, as OpenDSS's `bus1` lists them
    legs: tuple[Pair, ...]
    kv: float  # as OpenDSS wants it: across a single leg, and else between phases
    line_to_line: bool

    @property
    def properties(self) -> str:
        nodes = ".".join([self.bus, *map(str, self.numbers)])
        conn = "delta" if self.line_to_line and len(self.legs) > 1 else "wye"
        return f"bus1={quoted(nodes)} phases={len(self.legs)} conn={conn} kv={self.kv:.5g}"

    @property
    def words(self) -> str:
        count = ("single-phase", "two-phase", "three-phase")[len(self.legs) - 1]
        return f"{count}, {'between phases' if self.line_to_line else 'phase to neutral'}"

    def current(self, volts: Phasors) -> Phasors:
        """Into each node, for one kW at unity power factor."""
        volts, current = np.append(volts, 0), np.zeros(len(volts) + 1, complex)  # ground is last
        for one, other in self.legs:
            amps = np.conj(1 / len(self.legs) / (volts[one] - volts[other]))
            current[[one, other]] += amps, -amps
        return current[:-1]


def quoted(text: str) -> str:
    """For OpenDSS, which has several kinds of quotes and no escapes."""
    if text.replace(".", "").replace("_", "").isalnum():
        return text
    first, last = next(pair for pair in ('""', "''", "{}", "[]", "()") if pair[1] not in text)
    return first + text + last


def factors_at(feeder: Feeder, positions: Ints) -> Any:
    """Its `solve` gives the change of every voltage for currents into the nodes."""
    admittance = feeder.admittance + feeder.source_admittance
    for stepper, position in zip(feeder.steppers, positions.tolist(), strict=True):
        rows, columns = np.meshgrid(stepper.nodes, stepper.nodes, indexing="ij")
        change = stepper.change[position - stepper.lowest].ravel()
        admittance = admittance + coo_array(
            (change, (rows.ravel(), columns.ravel())), admittance.shape
        )
    return factorise(admittance)


class Buses:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._factors = feeder, factors_at(feeder, feeder.positions)
        self._live = feeder.live
        self._nodes: dict[str, dict[int, int]] = {}  # of each bus, by their numbers
        for index, name in enumerate(feeder.nodes):
            bus, _, number = name.rpartition(".")
            self._nodes.setdefault(bus, {})[int(number)] = index

    def primary(self) -> list[str]:
        """Those that can take a plant; on a low-voltage feeder, all of those."""
        served, base_v = self._feeder.served, self._feeder.base_v
        firsts = {bus: nodes[0] for bus in self._nodes if (nodes := [*self._phases(bus).values()])}
        buses = [bus for bus, node in firsts.items() if served[node]]
        return [bus for bus in buses if base_v[firsts[bus]] >= PRIMARY_V] or buses

    def connect(self, text: str) -> Connection:
        """`text` is a bus, for all of its phases, or as in "824.2" for some."""
        bus, *asked = text.strip().lower().split(".")
        place = f'--bus "{text}"'
        if bus not in self._nodes:
            raise InputError(f"{place}: the feeder has no such bus. {suggest(bus, self._nodes)}")
        if not (phases := self._phases(bus)):
            raise InputError(f"{place}: no source reaches it. Name a bus that is live.")
        if not self._feeder.served[list(phases.values())].any():
            raise InputError(f"{place}: that is the source's bus. Name one on the feeder.")
        if not set(asked) <= set(map(str, phases)):
            have = ".".join([bus, *map(str, phases)])
            raise InputError(f'{place}: its phases are "{have}". Choose among them.')
        numbers = [number for number in phases if str(number) in asked or not asked]
        nodes = [phases[number] for number in numbers]
        neutral = min(set(self._nodes[bus]) - set(PHASES), default=0)
        star = self._nodes[bus].get(neutral, GROUND)
        kv, volts = self._feeder.base_v[nodes[0]] / 1e3, self._feeder.settled_volts[nodes]
        if len(nodes) == 2 and np.cos(np.angle(volts[0] / volts[1])) < OPPOSED:
            return Connection(bus, tuple(numbers), ((nodes[0], nodes[1]),), 2 * kv, True)
        if self._has_neutral(list(phases.values()), star):
            ends = (*numbers, neutral) if neutral else tuple(numbers)
            legs = tuple((node, star) for node in nodes)
            return Connection(bus, ends, legs, kv * (sqrt(3) if len(nodes) > 1 else 1), False)
        if len(nodes) == 1:
            raise InputError(f"{place}: that bus has no neutral. Name two or three of its phases.")
        ring = tuple(zip(nodes, [*nodes[1:], nodes[0]], strict=True))
        return Connection(bus, tuple(numbers), ring[: 3 if nodes[2:] else 1], kv * sqrt(3), True)

    def _phases(self, bus: str) -> dict[int, int]:
        nodes = sorted(self._nodes[bus].items())
        return {number: node for number, node in nodes if number in PHASES and self._live[node]}

    def _has_neutral(self, phases: list[int], star: int) -> bool:
        """The phases stand alike to it, and a current can return by it."""
        count, volts = len(phases), np.append(self._feeder.settled_volts, 0)
        if count == 1:
            return True
        sizes = np.abs(volts[phases] - volts[star])
        probes = np.zeros((len(volts), count), complex)
        probes[phases, range(count)], probes[star] = 1, -1
        ohms = probes[:-1].T @ self._factors.solve(probes[:-1])
        zero_sequence = ohms.sum() / count
        positive_sequence = (np.trace(ohms) - zero_sequence) / (count - 1)
        is_grounded = abs(zero_sequence) < UNGROUNDED * abs(positive_sequence)
        return bool(is_grounded and sizes.max() < UNEVEN * sizes.min())
