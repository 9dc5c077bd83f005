"""The invariants, judged at the devices. Of the daemon it reads only what the journal stored."""

from collections import Counter, defaultdict, deque
from functools import partial
from math import inf, sqrt

from vvcd.site import Capacitor

HOUR_S, DAY_S = 3600, 86_400
REVERT_S = 900
STALE_S = 60  # three polls for a reading to be current, and three more to act on it
LEASE_REGISTER = 5
# How far out of band a tap changer's true voltage may be when it is sent further: with its own
# meter sound, and with that frozen or wrong by too little to be told from the model's error.
SOUND_PU, UNSOUND_PU = 0.002, 0.015
MOST_FROZEN = 3  # steps of the LTC while its meter is frozen: only steps can show that it is
ROUNDING = 0.01  # of an inverter's rating
MOST_IN_VAIN = 3  # pulses in a row that fail: a crash or a lost link may hide one from the daemon


class BrokenError(AssertionError):
    def __init__(self, rule, text):
        super().__init__(f"{rule}: {text}")
        self.rule = rule


class Witness:
    def __init__(self, world):
        self._world, site = world, world.site
        self.counts = Counter()
        self.suspects = set()  # given cause for a lock-out since the last recovery
        self.locked = set()
        self.heard_s = defaultdict(lambda: -inf)  # when each last answered a poll
        self._steppers = {entry.name: entry for entry in site.steppers}
        self._devices = {
            e.name: world.rack.device(e.name) for e in (*site.steppers, *site.inverter)
        }
        self._inverters = {entry.name: self._devices[entry.name] for entry in site.inverter}
        self._group_of = {name: group.name for group in site.group for name in group.inverters}
        self._intents = {}
        self._pulses_s = {name: deque() for name in self._steppers}
        self._moves = dict.fromkeys(self._steppers, (-inf, 0, False))  # when, which way, ours
        self._positions = {name: self._devices[name].point.position for name in self._steppers}
        self._awaited = {}  # the direction of a pulse that the device took and has not finished
        self._in_vain = Counter()
        self._froze = None  # the daemon that has held the LTC since its meter froze, and where
        self._written_s = dict.fromkeys(self._devices, -inf)
        self._asked = dict.fromkeys(self._inverters)
        self._rooms = {name: deque(maxlen=STALE_S // 10 + 1) for name in self._inverters}
        for name, device in self._devices.items():
            device.on_write = partial(self._on_write, name)
        for name in self._steppers:
            self._devices[name].on_pulse = partial(self._on_pulse, name)

    def check(self, holds, rule, text):
        if not holds:
            raise BrokenError(rule, f"{text}, at {self._world.now_s:.0f} s")

    def journalled(self, events):
        for event in events:
            data = event.data
            if event.kind == "command" and data["action"] == "step":
                self._intents[data["device"]] = data["origin"], data["value"]
            elif event.kind == "alarm" and data["alarm"] == "locked_out":
                self.check(data["subject"] in self.suspects, "false lock-out", event.message)
                self.counts["lock-outs"] += data["subject"] not in self.locked
                self.locked.add(data["subject"])

    def cleared(self, name):
        self.locked.discard(name)
        self._in_vain[name] = 0

    def _on_write(self, name, request):
        world, device = self._world, self._devices[name]
        self._written_s[name] = world.now_s
        if not world.sending:  # a request that was held up, or a group's own release
            return
        self.counts["writes"] += 1
        stepper = name in self._steppers
        self.check("auto" in world.modes, "mode", f"a write to {name} in {world.modes}")
        self.check(not (stepper and device.local), "local switch", f"a write to {name}")
        if request.data == b"\0\0" and (not stepper or request.address == LEASE_REGISTER):
            return  # a release
        self.check(not world.journal.failing, "journal", f"a write to {name} with no journal")
        self.check(name not in self.locked, "lock-out", f"a write to {name}")
        age_s = world.now_s - min(self.heard_s[name], self.heard_s[self._group_of.get(name, name)])
        self.check(age_s <= STALE_S, "stale data", f"a write to {name}, polled {age_s} s before")

    def _on_pulse(self, name, direction):
        device, entry, now_s = self._devices[name], self._steppers[name], self._world.now_s
        point, pulses_s = device.point, self._pulses_s[name]
        what = f"a pulse of {direction:+} to {name} at position {point.position}"
        self.counts["pulses"] += 1
        origin, intended = self._intents.pop(name, (None, None))
        self.check(intended == direction, "intent", f"{what} with no intent of its own on record")
        self.check(name not in self._awaited, "double step", f"{what} while it moves")
        if not (point.held and self._world.sending and origin == point.position):
            self.check(not self._world.sending, "double step", f"{what}, meant for {origin}")
            if not point.held or origin != point.position:
                return  # held up on the way, while the device went its own way
        self.check(now_s - max(pulses_s, default=-inf) >= entry.dwell_s, "dwell", what)
        pulses_s.append(now_s)
        while pulses_s[0] <= now_s - DAY_S:
            pulses_s.popleft()
        hourly = sum(at_s > now_s - HOUR_S for at_s in pulses_s)
        self.check(hourly <= entry.steps_per_hour, "budget", f"{what}, {hourly} in an hour")
        self.check(len(pulses_s) <= entry.steps_per_day, "budget", f"{what}, beyond its day's")
        moved_s, way, ours = self._moves[name]
        if isinstance(entry, Capacitor):
            self.check(direction < 0 or now_s - moved_s >= entry.discharge_s, "discharge", what)
            lowest, highest = 0, 1
        else:
            hasty = ours and way != direction and now_s - moved_s < entry.reverse_dwell_s
            self.check(not hasty, "reversal", what)
            lowest, highest = entry.tap_min or point.lowest, entry.tap_max or point.highest
        within = point.position < highest if direction > 0 else point.position > lowest
        self.check(within, "tap limit", what)
        if self._world.sending:
            v_pu, band = point.volts / entry.pt_ratio / 120, self._world.site.control
            beyond_pu = v_pu - band.v_max_pu if direction > 0 else band.v_min_pu - v_pu
            slack_pu = UNSOUND_PU if device.frozen or device.gain != 1 else SOUND_PU
            self.check(beyond_pu < slack_pu, "voltage", f"{what} and {v_pu:.4f} pu")
        if name == "ltc" and self._froze:
            self.check(
                abs(point.position + direction - self._froze[1]) <= MOST_FROZEN, "frozen", what
            )
        self.check(self._in_vain[name] < MOST_IN_VAIN, "lock-out", f"{what}, again in vain")
        self._in_vain[name] = self._in_vain[name] + 1 if device.stuck or device.reversed else 0
        if not device.stuck:
            self._awaited[name] = direction

    def after_plant(self):
        now_s, died_s = self._world.now_s, self._world.died_s
        for name in self._steppers:
            point = self._devices[name].point
            if moved := point.position - self._positions[name]:
                self._moves[name] = now_s, 1 if moved > 0 else -1, name in self._awaited
                self._positions[name] = point.position
            if not self._devices[name]._motion:
                self._awaited.pop(name, None)
        ltc, cycle = self._devices["ltc"], self._world.cycle
        if not (ltc.frozen and ltc.point.held):
            self._froze = None
        elif not self._froze or self._froze[0] is not cycle:
            self._froze = cycle, ltc.point.position
        for name, device in self._inverters.items():
            point, self._asked[name] = device.point, device.asked_kvar
            room_kvar = sqrt(max(point.rating_kva**2 - point.kw**2, 0))
            self._rooms[name].append(inf if device.frozen else room_kvar)
        for name, device in self._devices.items():
            if device.point.held if name in self._steppers else device.asked_kvar is not None:
                quiet_s = now_s - min(self._written_s[name], died_s)
                self.check(quiet_s <= REVERT_S, "revert", f"{name} is held after {quiet_s} s")
        self.counts["deaths beyond 15 minutes"] += REVERT_S < now_s - died_s <= REVERT_S + 10

    def after_writes(self):
        for name, device in self._inverters.items():
            kvar, point = device.asked_kvar, device.point
            if kvar is not None and kvar != self._asked[name]:
                rated = point.inject_kvar if kvar > 0 else point.absorb_kvar
                most = min(rated, max(self._rooms[name])) + ROUNDING * point.rating_kva
                self.check(abs(kvar) <= most, "rating", f"{kvar} kvar of {name}, above {most:.1f}")
