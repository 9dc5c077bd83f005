"""Fill the devices' points from the plant's solution, with each sensor's error."""

from typing import Any

import numpy as np

from ..days.day import Floats
from .points import InverterPoint, MeterPoint, StepperPoint
from .wiring import Metering, Pair, Voltmeters, activate

REFRESH_S = 3  # an inverter renews its readings this often, each at a moment of its own


class Sensors:
    """Each has a fixed offset of up to `error_pct`, and noise with a quarter of it as sigma."""

    def __init__(
        self,
        dss: Any,
        inverters: list[tuple[InverterPoint, int, list[Pair]]],
        steppers: list[tuple[StepperPoint, Pair]],
        meters: list[tuple[MeterPoint, Metering]],
        error_pct: float,
        seed: int,
    ) -> None:
        self._dss = dss
        self._inverters = [(point, len(pairs)) for point, _, pairs in inverters]
        self._rows = np.array([row for _, row, _ in inverters], dtype=np.intp)
        self._steppers = [point for point, _ in steppers]
        self._meters = meters
        pairs = [pair for _, _, legs in inverters for pair in legs]
        pairs += [pair for _, pair in steppers]
        pairs += [(node, 0) for _, meter in meters for node in meter.nodes]
        self.voltmeters = Voltmeters(dss, pairs)
        count = len(pairs) + 2 * len(inverters) + 2 * sum(len(m.nodes) for _, m in meters)
        self._random, self._error = np.random.default_rng(seed), error_pct / 100
        self._gain = 1 + self._random.uniform(-self._error, self._error, count)
        self._read_s = -np.inf

    def inverter_gains(self) -> dict[int, float]:
        """By row: what each inverter's offsets make of the voltage that its curve sees."""
        ends = np.cumsum([legs for _, legs in self._inverters], dtype=int)
        gains = np.split(self._gain, ends)
        return {row: float(gains[i].mean()) for i, row in enumerate(self._rows.tolist())}

    def measure(self, pv_kw: Floats, pv_kvar: Floats, now_s: float) -> None:
        flows: list[float] = []
        for _, meter in self._meters:
            powers = activate(self._dss, meter.element).Powers()
            flows += [
                meter.sign * powers[2 * c + part] for part in (0, 1) for c in meter.conductors
            ]
        across = self.voltmeters.read()
        true = np.concatenate((across, pv_kw[self._rows], pv_kvar[self._rows], flows))
        if self._error:
            true *= self._gain + self._random.normal(0, self._error / 4, len(true))
        self._publish(tuple(true.tolist()), len(across), self._refreshing(now_s))

    def _refreshing(self, now_s: float) -> list[bool]:
        """For each inverter, whether its moment has come since the last measurement."""
        last_s, self._read_s = self._read_s, now_s
        if not 0 < now_s - last_s < REFRESH_S:
            return [True] * len(self._inverters)
        return [(now_s + i) // REFRESH_S > (last_s + i) // REFRESH_S for i in self._rows.tolist()]

    def _publish(self, values: tuple[float, ...], voltages: int, refreshing: list[bool]) -> None:
        volt, power, count = 0, voltages, len(self._inverters)
        for (inverter, legs), refreshes in zip(self._inverters, refreshing, strict=True):
            if refreshes:
                inverter.volts = values[volt : volt + legs]
                inverter.kw, inverter.kvar = values[power], values[power + count]
            volt, power = volt + legs, power + 1
        power += count
        for stepper in self._steppers:
            stepper.volts = values[volt]
            volt += 1
        for meter, metering in self._meters:
            phases = len(metering.nodes)
            meter.volts = values[volt : volt + phases]
            meter.kw = values[power : power + phases]
            meter.kvar = values[power + phases : power + 2 * phases]
            volt, power = volt + phases, power + 2 * phases
