"""How the power of a load, inverter, generator or store follows its voltage, as in OpenDSS.

Every model is a quadratic in the voltage on each of four stretches, which meet at the element's
vlowpu, vminpu and vmaxpu.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import inf

import numpy as np
from numpy.typing import NDArray

Quadratic = tuple[float, float, float]  # the factors of v squared, v and 1
Stretches = tuple[Quadratic, Quadratic, Quadratic, Quadratic]  # lowest, low, usual, high

_IMPEDANCE: Quadratic = (1, 0, 0)
_CURRENT: Quadratic = (0, 1, 0)
_POWER: Quadratic = (0, 0, 1)
_USUAL = 2
_DROP_OUT_SLOPE = 500  # of the tanh by which OpenDSS switches a ZIPV load off, per pu


@dataclass(frozen=True)
class Curve:
    """One leg's real and reactive power, as fractions of what it draws at 1 pu."""

    real: Stretches
    reactive: Stretches
    v_low_pu: float = -inf
    v_min_pu: float = -inf
    v_max_pu: float = inf
    exponents: tuple[float, float] = (0, 0)  # the usual stretch is also times v to these
    drop_out_pu: float = 0


CONSTANT_IMPEDANCE = Curve((_IMPEDANCE,) * 4, (_IMPEDANCE,) * 4)
CONSTANT_POWER = Curve((_POWER,) * 4, (_POWER,) * 4)


@cache
def load_curve(
    model: int,
    v_low_pu: float,
    v_min_pu: float,
    v_max_pu: float,
    cvr: tuple[float, float],
    zipv: tuple[float, ...],
) -> Curve:
    """OpenDSS's load models 1 to 8."""
    if model == 2:
        return CONSTANT_IMPEDANCE
    v_min, v_max = v_min_pu or 1, v_max_pu or 1

    def ramp(current_at_v_min: float) -> Quadratic:
        """The current runs straight from an impedance's, at v_low_pu, to this."""
        slope = (current_at_v_min - v_low_pu) / (v_min_pu - v_low_pu or 1)
        return slope, v_low_pu * (1 - slope), 0

    def mix(z: float, i: float, p: float) -> Stretches:
        low = z * np.array(_IMPEDANCE) + i * np.array(ramp(1)) + p * np.array(ramp(1 / v_min))
        return _IMPEDANCE, (low[0], low[1], 0), (z, i, p), (z + i / v_max + p / v_max**2, 0, 0)

    power = mix(*_POWER)
    stiff = (_IMPEDANCE, (v_min**-2, 0, 0), _POWER, power[3])
    real, reactive = power, power
    if model == 3:
        reactive = (*power[:2], _IMPEDANCE, power[3])
    elif model == 5:
        real = reactive = mix(*_CURRENT)
    elif model in (6, 7):
        real, reactive = stiff, (_IMPEDANCE, _IMPEDANCE, _POWER, _IMPEDANCE)
        reactive = reactive if model == 6 else (_IMPEDANCE,) * 4
    elif model == 8:
        real, reactive = mix(*zipv[:3]), mix(*zipv[3:6])
    exponents, drop_out_pu = cvr if model == 4 else (0, 0), zipv[6] if model == 8 else 0
    v_min_pu = max(v_min_pu, v_low_pu)
    return Curve(real, reactive, v_low_pu, v_min_pu, v_max_pu, exponents, drop_out_pu)


@cache
def generator_curve(model: int, v_min_pu: float, v_max_pu: float, beyond: float = 1) -> Curve:
    """OpenDSS's generator models 1 to 5. PV and storage have the first two.

    `beyond` scales the impedance that stands in past the cut-overs.
    """
    if model == 2:
        return CONSTANT_IMPEDANCE
    if model == 3:
        return CONSTANT_POWER
    v_min, v_max = v_min_pu or 1, v_max_pu or 1
    real: Stretches = (_IMPEDANCE, (beyond / v_min**2, 0, 0), _POWER, (beyond / v_max**2, 0, 0))
    fixed: Stretches = (_IMPEDANCE, (beyond, 0, 0), _POWER, (beyond, 0, 0))
    reactive = {4: fixed, 5: CONSTANT_IMPEDANCE.reactive}.get(model, real)
    return Curve(real, reactive, v_min_pu=v_min_pu, v_max_pu=v_max_pu)


@cache
def current_limited_curve(v_min_pu: float, reverses_vars: bool) -> Curve:
    """PV with LimitCurrent, and generator model 7, whose vars OpenDSS reverses at the limit."""
    limit = 1 / (v_min_pu or 1)
    real: Stretches = (_IMPEDANCE, (0, limit, 0), _POWER, _POWER)
    reactive: Stretches = (_IMPEDANCE, (0, -limit if reverses_vars else limit, 0), _POWER, _POWER)
    return Curve(real, reactive, v_min_pu=v_min_pu)


class VoltageResponse:
    """The curves of all of a feeder's legs."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        numbers: dict[Curve, int] = {}
        self._curve = np.array([numbers.setdefault(c, len(numbers)) for c in curves], np.intp)
        # factor x (real, reactive) x stretch x curve
        table = np.array([(c.real, c.reactive) for c in numbers], float).reshape(-1, 2, 4, 3)
        self._table = table.transpose(3, 1, 2, 0)
        self._v_low = np.array([c.v_low_pu for c in curves], float)
        self._v_min = np.array([c.v_min_pu for c in curves], float)
        self._v_max = np.array([c.v_max_pu for c in curves], float)
        self._drop_out = np.array([c.drop_out_pu for c in curves], float)
        self._drops_out = bool(self._drop_out.any())
        self._usual = self._table[:, :, _USUAL, self._curve]
        self._exponents = np.array([c.exponents for c in curves], float).reshape(-1, 2).T
        self._has_exponents = bool(self._exponents.any())
        self._has_quadratics = bool((self._usual.T != _POWER).any())
        self._is_constant = not (self._has_exponents or self._has_quadratics or self._drops_out)

    def constant_between_pu(self) -> tuple[float, float]:
        """Voltages between which every leg draws its nominal power; empty if some never does."""
        if not self._is_constant:
            return inf, -inf
        return float(self._v_min.max(initial=0)), float(self._v_max.min(initial=inf))

    def power(
        self, nominal_kva: NDArray[np.complex128], v_pu: NDArray[np.float64]
    ) -> NDArray[np.complex128]:
        """What each leg draws at `v_pu`, given what it draws at 1 pu. Legs are the last axis.

        The result may be `nominal_kva` itself, or a view of it.
        """
        if nominal_kva.shape != v_pu.shape:
            nominal_kva, v_pu = np.broadcast_arrays(nominal_kva, v_pu)
        unusual = (v_pu <= self._v_min) | (v_pu > self._v_max)
        any_unusual = np.count_nonzero(unusual)
        if self._is_constant and not any_unusual:
            return nominal_kva
        drawn = nominal_kva.copy(order="K")
        parts = (drawn.real, drawn.imag)
        if self._has_quadratics:
            for part, (z, i, p) in zip(parts, self._usual.swapaxes(0, 1), strict=True):
                part *= (z * v_pu + i) * v_pu + p
        if self._has_exponents:
            log_v = np.log(np.maximum(v_pu, 1e-9))
            for part, exponent in zip(parts, self._exponents, strict=True):
                part *= np.exp(exponent * log_v)
        if any_unusual:
            at = np.nonzero(unusual)
            v, leg, nominal = v_pu[at], at[-1], nominal_kva[at]
            stretch = np.where(v > self._v_min[leg], _USUAL + 1, v > self._v_low[leg])
            z, i, p = self._table[:, :, stretch, self._curve[leg]]
            real, reactive = (z * v + i) * v + p
            drawn[at] = nominal.real * real + 1j * nominal.imag * reactive
        if self._drops_out:
            share = (1 + np.tanh(_DROP_OUT_SLOPE * (v_pu - self._drop_out))) / 2
            drawn *= np.where((self._drop_out > 0) & (v_pu > self._v_low), share, 1)
        return drawn
