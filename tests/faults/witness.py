"""The invariants, judged at the devices.

Of the daemon it reads only what the journal stored, and which commands are under way.
"""

from collections import Counter, defaultdict
from functools import partial
from math import inf

from tests.faults.witness_inverters import InverterWitness
from tests.faults.witness_steppers import StepperWitness

REVERT_S = 900
STALE_S = 60  # three polls for a reading to be current, and three more to act on it


class BrokenError(AssertionError):
    def __init__(self, rule, text):
        super().__init__(f"{rule}: {text}")
        self.rule = rule


class Witness:
    """What holds for every device. `of` has each one's own witness, with the rules of its kind."""

    def __init__(self, world):
        self.world, site = world, world.site
        self.counts = Counter()
        self.locked = set()
        self.stored = {}  # the journal's latest state
        self.heard_s = defaultdict(lambda: -inf)  # when each last answered a poll
        # Since the last recovery: the devices that were given cause for a lock-out, those whose
        # meters were spoilt, and whether any switch or its report has moved.
        self.suspects, self.bad_meters, self.was_switched = set(), set(), False
        self.is_reachable = lambda name: True  # by a release
        self._late_s = defaultdict(lambda: -inf)  # when a write that a gateway holds up acts
        self.of = {entry.name: StepperWitness(self, entry) for entry in site.steppers}
        self.of |= {entry.name: InverterWitness(self, entry) for entry in site.inverter}
        self._group_of = {name: group.name for group in site.group for name in group.inverters}
        self._written_s = dict.fromkeys(self.of, -inf)
        self._owed = set()  # not released since this daemon last left auto
        for name, each in self.of.items():
            each.device.on_write = partial(self._on_write, name)

    def check(self, holds, rule, text):
        if not holds:
            raise BrokenError(rule, f"{text}, at {self.world.now_s:.0f} s")

    def held(self):
        return {name for name, each in self.of.items() if each.held}

    def started(self):
        self._owed.clear()

    def mode_is_changing(self):
        if self.world.cycle.mode == "auto":
            self._owed = set(self.of)

    def switched(self):
        self.was_switched = True
        self.counts["switchings"] += 1

    def recovered(self):
        self.counts["recoveries"] += 1
        self.suspects, self.bad_meters, self.was_switched = set(), set(), False

    def cleared(self, name):
        self.locked.discard(name)
        self.of[name].in_vain = 0

    def journalled(self, events, state):
        self.stored = state or self.stored
        for event in events:
            data = event.data
            if event.kind == "command" and data["action"] == "step":
                self.of[data["device"]].intent = data["origin"], data["value"]
            elif event.kind == "alarm" and data["alarm"] == "locked_out":
                self.check(data["subject"] in self.suspects, "false lock-out", event.message)
                self.counts["lock-outs"] += data["subject"] not in self.locked
                self.locked.add(data["subject"])
            elif event.kind == "alarm" and data["alarm"] == "switched" and not self.was_switched:
                self.check(len(self.bad_meters) > 1, "false switching", event.message)
                self.counts["false switchings"] += 1
                self.counts["false switchings that name a switch"] += bool(data["subject"])

    def handed_back(self, unsure, spared=()):
        """After a stop or leaving auto. The devices in `spared` were at most busy or slow."""
        for name in self.held():
            self.check(name not in spared, "hand-back", f"{name} stays held: {unsure.get(name)}")
            named = name in unsure or self.acted_late(name)
            self.check(named, "silent hold", f"{name} stays held, and the daemon does not say so")

    def acts_late(self, name, at_s):
        """Nothing can call such a write back, so only the device's timer answers for it."""
        self._late_s[name] = max(self._late_s[name], at_s)
        self.suspects.add(name)

    def acted_late(self, name):
        return self.world.now_s - self._late_s[name] <= REVERT_S

    def _on_write(self, name, request):
        world = self.world
        self._written_s[name] = world.now_s
        actions = {command.action for command in world.sending if command.device == name}
        if not actions or world.ticking:  # a request that was held up, or a group's own release
            return
        self.counts["writes"] += 1
        owed = actions == {"release"} and name in self._owed
        self.check("auto" in world.modes or owed, "mode", f"{actions} to {name} in {world.modes}")
        self.of[name].on_write(request, actions)
        if actions == {"release"}:
            return
        self.check(not world.journal.failing, "journal", f"a write to {name} with no journal")
        self.check(name in self.stored["held"], "journal", f"a write to {name}, not noted as held")
        self.check(name not in self.locked, "lock-out", f"a write to {name}")
        age_s = world.now_s - min(self.heard_s[name], self.heard_s[self._group_of.get(name, name)])
        self.check(age_s <= STALE_S, "stale data", f"a write to {name}, polled {age_s} s before")

    def after_writes(self, outcomes):
        for each in self.of.values():
            each.after_writes()
        for (name, action, *_), result, _ in outcomes:
            if (action, result) == ("release", "done"):
                self._owed.discard(name)
                free = not self.of[name].held or self.acted_late(name)
                self.check(free, "owner", f"{name} is not as its owner set it, though released")

    def after_plant(self):
        now_s, died_s = self.world.now_s, self.world.died_s
        for name, each in self.of.items():
            each.after_plant()
            quiet_s = now_s - min(self._written_s[name], died_s)
            if quiet_s > REVERT_S and not self.acted_late(name):
                self.check(not each.held, "revert", f"{name} is held after {quiet_s} s")
        self.counts["deaths beyond 15 minutes"] += REVERT_S < now_s - died_s <= REVERT_S + 10
