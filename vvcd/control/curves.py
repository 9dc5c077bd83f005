"""Volt-var curves: their shape, IEEE 1547's ranges, and the bound that keeps them stable."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, pairwise
from math import log

import numpy as np
from scipy.sparse import csr_array

from vvcd.control.groups import split_by_phase
from vvcd.control.station import Station
from vvcd.grid.flow.impedance import for_products
from vvcd.grid.model import GROUND, Bools, Floats
from vvcd.grid.sensitivity import voltage_slopes
from vvcd.values import Curve

# IEEE 1547-2018's ranges, about a reference of 1 pu. Category A has both knees at the reference.
KNEE_PU, FARTHEST_PU = 0.03, 0.18  # the most that an inner point, and an outer, may be from it
SHOULDER_PU = 0.02  # the least from an inner point to the outer one
RESPONSE_S = 2.0, 90.0

UPDATE_S = 1.0  # an inverter is taken to look at its voltage at least this often
MOST_GAIN = 8.0  # a steeper curve would have to be so slow that it lagged behind its flat part


@dataclass(frozen=True, eq=False)
class Curves:
    """One curve for each inverter, as inverters x points."""

    volts_pu: Floats
    kvar: Floats

    @staticmethod
    def of(curves: Sequence[Curve | None]) -> "Curves":
        """An inverter with no curve gets one that is zero throughout."""
        rows = [row for curve in curves for row in (curve[:2] if curve else ((1,), (0,)))]
        points = max(map(len, rows), default=1)
        padded = [row + row[-1:] * (points - len(row)) for row in rows]
        table = np.fromiter(chain.from_iterable(padded), float).reshape(-1, 2, points)
        return Curves(table[:, 0], table[:, 1])

    def where(self, chosen: Bools, others: "Curves") -> "Curves":
        """These curves for the chosen inverters, and `others` for the rest."""
        (ours, theirs), rows = self._padded(others), chosen[:, None]
        return Curves(
            np.where(rows, ours.volts_pu, theirs.volts_pu), np.where(rows, ours.kvar, theirs.kvar)
        )

    def one(self, inverter: int, response_s: float) -> Curve:
        """Without the repeats of its last point that make it as long as the others."""
        volts_pu, kvar = self.volts_pu[inverter].tolist(), self.kvar[inverter].tolist()
        points = volts_pu.index(volts_pu[-1]) + 1
        return Curve(tuple(volts_pu[:points]), tuple(kvar[:points]), response_s)

    @staticmethod
    def level(kvar: Floats) -> "Curves":
        return Curves(np.ones((len(kvar), 1)), kvar[:, None])

    def differ(self, others: "Curves") -> Bools:
        ours, theirs = self._padded(others)
        return np.asarray(
            (ours.kvar != theirs.kvar).any(1) | (ours.volts_pu != theirs.volts_pu).any(1)
        )

    def at(self, v_pu: Floats) -> tuple[Floats, Floats]:
        """The kvar, and its slope. `v_pu` may be a batch."""
        starts_pu, widths_pu, rises_kvar, slopes = self._segments
        along = (v_pu[..., None, :] - starts_pu) / widths_pu
        passed = np.minimum(np.maximum(along, 0), 1)
        kvar = self.kvar[:, 0] + np.add.reduce(passed * rises_kvar, axis=-2)
        return kvar, np.add.reduce((along == passed) * slopes, axis=-2)

    def _padded(self, others: "Curves") -> list["Curves"]:
        """Both with the same number of points."""
        if self.kvar.shape == others.kvar.shape:
            return [self, others]
        points = np.arange(max(self.kvar.shape[1], others.kvar.shape[1]))
        return [
            Curves(*(table.take(points, axis=1, mode="clip") for table in (c.volts_pu, c.kvar)))
            for c in (self, others)
        ]

    @cached_property
    def steepest_kvar_per_pu(self) -> Floats:
        *_, slopes = self._segments
        return np.asarray(np.abs(slopes).max(axis=0, initial=0))

    @cached_property
    def _segments(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Segments x inverters: where each starts, its width, its rise and its slope."""
        volts_pu, kvar = self.volts_pu.T.copy(), self.kvar.T.copy()
        widths_pu, rises_kvar = volts_pu[1:] - volts_pu[:-1] + 1e-9, kvar[1:] - kvar[:-1]
        return volts_pu[:-1], widths_pu, rises_kvar, rises_kvar / widths_pu


class Feedback:
    """How the inverters' vars move their own voltages, which closes each curve's loop.

    An inverter's gain is its slope, as a share of its rating, times the swing of its voltage if
    every inverter on the feeder moved by its whole rating the worst way. No mode of the whole
    feeder has more gain than its inverters do (Gershgorin's theorem), whatever curves the others
    follow. Moving a share a of the way in each update is stable while a (1 + gain) < 2. vvcd keeps
    that product at 1, which does not overshoot and bears a further update of delay.
    """

    def __init__(self, station: Station) -> None:
        network, feeder = station.network, station.feeder
        groups = split_by_phase(station.groups, network)
        nodes = [
            sorted({n for pair in each.sensors for n in pair if n != GROUND and feeder.served[n]})
            or [each.sensors[0][0]]
            for each in feeder.inverters
        ]
        weights = [1 / len(each) for each in nodes for _ in each]
        starts = np.cumsum([0, *map(len, nodes)])
        shape = len(nodes), len(feeder.nodes)
        mean = csr_array((weights, [n for each in nodes for n in each], starts), shape)
        self._mean = for_products(mean, float)
        shares = groups.share_matrix(network.rating_kva)
        slopes = voltage_slopes(network, network.typical, network.typical_volts, shares)
        swing_pu = groups.total(network.rating_kva) @ np.abs(self.at_inverters(slopes))
        self._gain_per_slope = swing_pu / np.maximum(network.rating_kva, 1e-9) + 1e-12
        self.steepest_kvar_per_pu = MOST_GAIN / self._gain_per_slope

    def at_inverters(self, per_node: Floats) -> Floats:
        """The mean over the nodes that each inverter is connected to."""
        return np.asarray(self._mean @ per_node.T).T

    def gain(self, curves: Curves) -> Floats:
        gain: Floats = curves.steepest_kvar_per_pu * self._gain_per_slope
        return gain

    def is_stable(self, inverter: int, curve: Curve) -> bool:
        segments = pairwise(zip(curve.volts_pu, curve.kvar, strict=True))
        steepest = max(
            (abs(q2 - q1) / (v2 - v1 + 1e-9) for (v1, q1), (v2, q2) in segments), default=0
        )
        return curve.response_s >= response_s(steepest * self._gain_per_slope[inverter]) - 0.5


@lru_cache(maxsize=2)
def feedback_of(station: Station) -> Feedback:
    return Feedback(station)


def response_s(gain: float) -> float:
    """The shortest response, to 90% of a step, that a curve of this gain may have."""
    return max(UPDATE_S * log(10) / log(1 + 1 / (gain + 1e-9)), RESPONSE_S[0])


def within_ranges(curve: Curve, inject_kvar: float, absorb_kvar: float, deadband: bool) -> bool:
    if len(curve.volts_pu) != 4 or len(curve.kvar) != 4:
        return False
    (v1, v2, v3, v4), (q1, q2, q3, q4), slack = curve.volts_pu, curve.kvar, 1e-6
    return (
        all(
            -slack <= knee <= KNEE_PU * deadband + slack
            and knee + SHOULDER_PU - slack <= end <= FARTHEST_PU + slack
            for knee, end in ((1 - v2, 1 - v1), (v3 - 1, v4 - 1))
        )
        and inject_kvar + slack >= q1 >= q2 >= q3 >= q4 >= -absorb_kvar - slack
        and q1 >= 0 >= q4
        and RESPONSE_S[0] <= curve.response_s <= RESPONSE_S[1]
    )
