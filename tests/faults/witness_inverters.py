"""The invariants of one inverter."""

from collections import deque
from math import inf, sqrt

from tests.faults.witness_steppers import DAY_S, HOUR_S
from vvcd_sim.devices.inverter_controls import within_ranges

CURVES_PER_HOUR = 6
ROUNDING = 0.01  # of an inverter's rating
ROOMS = 7  # steps of the plant: the watts that a set point allowed for may be so old
# How far each inverter's own voltage moves if all of them go from no vars to their whole ratings.
# The lines' reactances give a little more, with the switches as normal.
LEAST_SWING_PU = {"near": 0.018, "middle": 0.03}
FAR_SWING_PU = 0.045
MOST_LOOP_GAIN = 1.2  # at 1 a curve settles without overshoot, and at 2 it hunts


class InverterWitness:
    def __init__(self, witness, entry):
        self._witness, self._world, self._check = witness, witness.world, witness.check
        self._entry, self._name = entry, entry.name
        self.device = device = witness.world.rack.device(entry.name)
        self._point = device.point
        self._kvar = self._curve = None  # as last judged
        self._adoptions, self._written_s = 0, -inf  # when the commands under way began to write
        self._curves_s = deque()
        self._actions = set()  # of the commands that are being written to it
        self._rooms = deque(maxlen=ROOMS)
        self._keeps_vars_first = False  # as one does whose priority is read-only

    @property
    def held(self):
        """Anything but its owner's settings is in force."""
        orders = self.device.asked_kvar, self.device.asked_curve, self._point.limit_kw
        return orders != (None, None, None)

    def refused_zero(self):
        self._keeps_vars_first = True

    def on_write(self, request, actions):
        if not self._actions:
            self._adoptions, self._written_s = self.device.adoptions, self._world.now_s
        self._actions = actions
        known = actions == {"release"} or self._name in self._witness.stored["owners"]
        self._check(known, "owner", f"a write to {self._name} before the journal had its settings")

    def after_writes(self):
        device, point, actions, self._actions = self.device, self._point, self._actions, set()
        if "curve" in actions and device.adoptions > self._adoptions:
            self._check_budget()
        if actions and device.asked_kvar not in (None, self._kvar):
            kvar = device.asked_kvar
            room_kvar = inf if self._world.site.control.curtail and kvar < 0 else max(self._rooms)
            most = min(point.inject_kvar if kvar > 0 else point.absorb_kvar, room_kvar)
            within = abs(kvar) <= most + ROUNDING * point.rating_kva
            self._check(within, "rating", f"{kvar} kvar of {self._name}, above {most:.1f}")
        self._kvar = device.asked_kvar

    def _check_budget(self):
        curves_s, now_s, what = self._curves_s, self._written_s, f"a curve to {self._name}"
        self._witness.counts["curves"] += 1
        curves_s.append(now_s)
        while curves_s[0] <= now_s - DAY_S:
            curves_s.popleft()
        hourly = sum(at_s > now_s - HOUR_S for at_s in curves_s)
        self._check(hourly <= CURVES_PER_HOUR, "curve budget", f"{what}, {hourly} in an hour")
        within = len(curves_s) <= self._entry.curves_per_day
        self._check(within, "curve budget", f"{what}, beyond its day's")

    def after_plant(self):
        device, point = self.device, self._point
        self._kvar = device.asked_kvar
        room_kvar = sqrt(max(point.rating_kva**2 - point.kw**2, 0))
        self._rooms.append(inf if device.frozen else room_kvar)
        if device.asked_curve != self._curve:
            self._curve = device.asked_curve
            if self._curve and any(self._curve.kvar) and self._curve != self._stored:
                self._check_curve(self._curve)
        self._keeps_vars_first &= device._vars.vars_first
        if not (self._world.site.control.curtail or self._witness.acted_late(self._name)):
            owners = self._keeps_vars_first or not device._build.watts_first
            gives_way = point.limit_kw is not None or (point.vars_first and not owners)
            self._check(not gives_way, "curtail", f"the watts of {self._name} give way")

    @property
    def _stored(self):
        """The curve that model 705 held at the start, which runs if an adoption fails."""
        return getattr(self.device.volt_var, "_own", (None,))[0]

    def _check_curve(self, curve):
        point, what = self._point, f"{self._name} follows {curve}"
        rounding_kvar = ROUNDING * point.rating_kva
        rated = curve.kvar[0] <= point.inject_kvar + rounding_kvar
        rated &= curve.kvar[-1] >= -point.absorb_kvar - rounding_kvar
        self._check(within_ranges(curve) and rated, "curve range", what)
        (v1, v2, v3, v4), (q1, q2, q3, q4) = curve.volts_pu, curve.kvar
        slope = max((q1 - q2) / (v2 - v1), (q3 - q4) / (v4 - v3)) / point.rating_kva
        gain = slope * LEAST_SWING_PU.get(self._name, FAR_SWING_PU)
        share_each_second = 1 - 0.1 ** (1 / curve.response_s)
        stable = share_each_second * (1 + gain) < MOST_LOOP_GAIN
        self._check(stable or self._witness.was_switched, "stability", what)
