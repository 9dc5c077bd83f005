"""A SunSpec inverter, of the 700 series or the older models."""

import math
import struct
from dataclasses import dataclass
from typing import Literal

from vvcd.field.driver import Clock
from vvcd.field.modbus.link import ILLEGAL_ADDRESS, RefusedError
from vvcd.field.modbus.registers import WRITE_COIL, Request
from vvcd.site import Inverter

from ..plant.points import InverterPoint
from .sunspec import SunSpecDevice, Tail, exponent_for

HIGHEST_PU = 1.3  # what its voltage registers have room for
_POWER = struct.Struct(">hhh")
_WORD = struct.Struct(">H")
_TIMER = struct.Struct(">I")


@dataclass(frozen=True)
class Build:
    """How one make of inverter differs from another."""

    series: Literal[700, 100, 110] = 700  # 701-704; or 101-103 or 111-113, with 120, 121 and 123
    base: int = 40000
    tail: Tail = "marker"
    controls: bool = True
    percent_only: bool = False  # 704 has VarSetPct, but no VarSet
    # "on_enable": a new set point does not restart it. "dead": it takes a period, and never runs.
    timer: Literal["good", "on_enable", "dead", "absent"] = "good"
    volt_var: bool = False  # model 705 is on, until fixed vars displace it
    local_switch: bool = False  # model 715 shows `local`


@dataclass(frozen=True)
class _Controls:
    """The offsets in one model of controls."""

    model: int
    enable: int
    mode: int
    timer: int
    timer_code: str
    writable: range


_704 = _Controls(704, enable=35, mode=36, timer=45, timer_code="I", writable=range(35, 47))
_123 = _Controls(123, enable=22, mode=21, timer=19, timer_code="H", writable=range(14, 23))


class SunSpecInverter(SunSpecDevice):
    def __init__(
        self, entry: Inverter, point: InverterPoint, clock: Clock, build: Build | None = None
    ) -> None:
        build = self._build = build or Build()
        legs = len(point.volts) or 1
        self._phases = 2 if legs == 1 and point.line_to_line else min(legs, 3)
        self._controls = _704 if build.series == 700 else _123
        self._model = 701 if build.series == 700 else build.series + self._phases
        models = [self._model, *([702] if build.series == 700 else [120, 121])]
        models += [self._controls.model] * build.controls
        models += [705] * build.volt_var + [715] * build.local_switch
        super().__init__(entry.name, models, clock, build.base, build.tail)
        self.point, self._entry = point, entry
        self.ignores = False  # it acknowledges a set point and does not follow it
        self.asked_kvar: float | None = None  # the command in force, before clamping
        self._dims = entry.no_vars_below_kw > 0 or entry.full_vars_above_kw > 0
        self._sleeps = entry.no_vars_below_kw > 0
        self._power_sf = exponent_for(1000 * max(point.rating_kva, point.peak_kw) * 1.05)
        self._volts_sf = exponent_for(HIGHEST_PU * point.nominal_v / entry.pt_ratio, 0xFFFE)
        self._per_kw = 1000 / 10**self._power_sf
        self._per_kvar = -self._per_kw if entry.invert_kvar_read else self._per_kw
        self._per_volt = 1 / (entry.pt_ratio * 10**self._volts_sf)
        self._measured = self._starts[self._model]
        self._measured_end = self._measured + 2 * (2 + self.get(self._model, 1))
        self._volts_at = [self._measured + 2 * (47 - point.line_to_line + 23 * n) for n in range(3)]
        self._describe()
        if build.controls:
            self._add_controls()

    def _describe(self) -> None:
        point, power_sf = self.point, self._power_sf
        sizes = point.peak_kw, point.rating_kva, point.inject_kvar, point.absorb_kvar
        watts, va, inject, absorb = (min(round(size * self._per_kw), 0x7FFF) for size in sizes)
        if self._model == 701:
            self.put(701, 2, "HHHH", self._phases - 1, 1, 3, 1)
            self.put(701, 114, "h", self._volts_sf)
            for model, offset in ((701, 116), (701, 118), (701, 119), (702, 45), (702, 47)):
                self.put(model, offset, "h", power_sf)
            self.put(702, 48, "h", power_sf)
            self.put(702, 2, "H", watts)
            self.put(702, 7, "HHH", va, inject, absorb)
        else:
            self.put(120, 2, "HHhHh", 4, watts, power_sf, va, power_sf)
            self.put(120, 7, "5h", inject, inject, -absorb, -absorb, power_sf)
            self.put(121, 2, "H", watts)
            self.put(121, 22, "h", power_sf)
        if self._build.volt_var:
            self.put(705, 2, "HHHHH", 1, 0, 0, 0, 0)

    def _add_controls(self) -> None:
        controls, build = self._controls, self._build
        if controls is _123:
            self.put(123, 14, "Hhh", 0, 0, 0)
            self.put(123, 18, "H", 0)
            self.put(123, 21, "HH", 0, 0)
            self.put(123, 25, "h", -2)
        else:
            self.put(704, 35, "HHH", 0, 0, 1)
            self.put(704, 42, "hhH", 0, 0, 0)
            self.put(704, 58, "h", -2)
            if not build.percent_only:
                self.put(704, 38, "ii", 0, 0)
                self.put(704, 57, "h", 0)
        if build.timer != "absent":
            self.put(controls.model, controls.timer, controls.timer_code, 0)

    def _refresh(self, start: int, end: int) -> None:
        if start >= self._measured_end:
            self._refresh_controls()
        elif self._model == 701 and not self.frozen:
            self._refresh_701()
        elif not self.frozen:
            self._refresh_older()

    def _refresh_701(self) -> None:
        point, image, at = self.point, self.image, self._measured
        if self._sleeps:
            image[at + 9] = 3 if point.kw > 0 else 1
        watts, var = round(point.kw * self._per_kw), round(point.kvar * self._per_kvar)
        _POWER.pack_into(image, at + 20, watts, -0x8000, var)
        per_volt = self._per_volt * self.gain
        for volts, volts_at in zip(point.volts, self._volts_at, strict=False):
            raw = round(volts * per_volt)
            _WORD.pack_into(image, volts_at, raw if raw < 0xFFFF else 0xFFFE)

    def _refresh_older(self) -> None:
        point, model = self.point, self._model
        state = 2 if self._sleeps and point.kw <= 0 else 4
        watts, var = point.kw * self._per_kw, point.kvar * self._per_kvar
        volts = [min(v * self._per_volt * self.gain, 0xFFFE) for v in point.volts[:3]]
        if model < 110:
            self.put(model, 7 if point.line_to_line else 10, f"{len(volts)}H", *map(round, volts))
            self.put(model, 13, "hhh", self._volts_sf, round(watts), self._power_sf)
            self.put(model, 20, "hh", round(var), self._power_sf)
            self.put(model, 38, "H", state)
        else:
            volts = [raw * 10**self._volts_sf for raw in volts]
            self.put(model, 10 if point.line_to_line else 16, f"{len(volts)}f", *volts)
            self.put(model, 22, "f", watts * 10**self._power_sf)
            self.put(model, 28, "f", var * 10**self._power_sf)
            self.put(model, 48, "H", state)

    def _refresh_controls(self) -> None:
        if 704 in self._starts and self._build.timer != "absent":
            _TIMER.pack_into(self.image, self._starts[704] + 94, round(self._left_s()))
        if self._build.local_switch:
            self.put(715, 2, "H", self.local)

    def _write(self, request: Request) -> None:
        function, address, size, data = request
        controls, at = self._controls, 2 * (address - self._base)
        if function != WRITE_COIL and at - 4 == self._starts.get(705) and size == 1:
            self.image[at : at + 2] = data
            return
        first = (at - self._starts.get(controls.model, 2**20)) // 2
        last = first + size - 1
        if (
            function == WRITE_COIL
            or first not in controls.writable
            or last not in controls.writable
        ):
            raise RefusedError(ILLEGAL_ADDRESS)
        self.image[at : at + len(data)] = data
        enabling = first <= controls.enable <= last
        if self.get(controls.model, controls.enable) != 1:
            self.asked_kvar, self._lease_ends_s = None, math.inf
        elif enabling or controls is _704:
            self.asked_kvar = self._command_kvar()
            if self._build.volt_var:
                self.put(705, 2, "H", 0)
            if self._build.timer == "good" or (enabling and self._build.timer == "on_enable"):
                period_s = self.get(controls.model, controls.timer, controls.timer_code)
                self._lease_ends_s = self._clock() + (period_s or math.inf)
        self._follow()

    def _command_kvar(self) -> float:
        point, model = self.point, self._controls.model
        mode = self.get(model, self._controls.mode)
        sign = -1 if self._entry.invert_kvar_write else 1
        if (model, mode) == (704, 4):
            return sign * self.get(704, 38, "i") / 1000
        offset = {(704, 0): 42, (704, 1): 42, (123, 1): 15, (123, 2): 16}.get((model, mode))
        share = sign * self.get(model, offset, "h") / 10_000 if offset else 0
        if (model, mode) in ((704, 0), (123, 1)):
            return share * point.peak_kw
        return share * (point.inject_kvar if share > 0 else point.absorb_kvar)

    def _follow(self) -> None:
        point, entry, kvar = self.point, self._entry, self.asked_kvar
        if kvar is None or self.ignores:
            point.setpoint_kvar = None
            return
        share = 1.0
        if point.kw < entry.no_vars_below_kw and self._sleeps:
            share = 0
        elif point.kw < entry.full_vars_above_kw and self._dims:
            share = max(point.kw, 0) / (entry.full_vars_above_kw or 1)
        point.setpoint_kvar = min(max(kvar, -share * point.absorb_kvar), share * point.inject_kvar)

    def tick(self, now_s: float) -> None:
        if now_s >= self._lease_ends_s or self.local:
            self._expire()
        elif self._dims or self.ignores or self.point.setpoint_kvar is None:
            self._follow()

    def restart(self) -> None:
        """Lose the command in force, as after a power cut."""
        self._expire()

    def _expire(self) -> None:
        super()._expire()
        self.asked_kvar = None
        if self._build.controls:
            reverts_to = self.get(704, 44) if self._controls is _704 and not self.local else 0
            self.put(self._controls.model, self._controls.enable, "H", reverts_to)
            self.asked_kvar = 0.0 if reverts_to == 1 else None
        self._follow()
