"""The invariants, judged at the devices.

Of the daemon it reads only what the journal stored, and which commands are under way.

- Each pulse has its own journalled intent, and every command keeps the limits of docs/safety.md.
- Nothing but a release is written outside `auto`, on stale data, with no journal, or to a
  locked-out device. No write leaves after it was given up, and each belongs to a command.
- After a release that is reported as done, every register is as the owner last set it. A stop
  releases every device that is only busy or slow, and names any other that it cannot.
- A tagged device gets no write and raises no alarm. A reload writes nothing to a device that it
  does not change. A tap stays where someone has put it while the voltage is well within the band.
- No curve in force would hunt, by OpenDSS's sensitivities.
- An alarm stands while an owner's var mode is off with no timer to bring it back.
- Nothing is held 15 minutes after the daemon dies, unless a reboot has since cleared its timer. Nor
  does a daemon hold for 15 minutes a device that refuses its pulses, or stands 0.02 pu out of band.
- No lock-out is without cause. One bad meter never raises `switched`, nor one daemon
  `other_master`.
- In each calm an operator clears lock-outs, tags and any reduction. Within 25 minutes, not counting
  a wait for a tap's budget, vvcd holds the band again and may command every device.

These are excused:

- For 15 minutes after a gateway has let a write act late, that device may not be as vvcd takes it.
- While every meter is frozen, a pulse is judged by the last voltage shown and the steps since.
- The LTC need not be held again while its bus stays at the very voltage at which its meter froze.
- A curve passes if it is stable on the feeder as really switched, as vvcd believes it to be, or as
  vvcd believed at its last write to that inverter.
"""

from collections import Counter, defaultdict
from functools import partial
from math import inf

from tests.faults.edits import device_named
from tests.faults.witness_inverters import InverterWitness
from tests.faults.witness_set_voltages import SetVoltageWitness
from tests.faults.witness_steppers import StepperWitness
from vvcd.site import takes_set_voltage

REVERT_S = 900
RESTORING = {"release", "restore"}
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
        self.tagged = set()  # as far as the operator was told
        self.were_local = set()
        self.unchanged = set()  # by a reload that is under way
        self.reduced_until_s = -inf  # the latest that a reduction, and the way back, may last
        self.stored = {}  # the journal's latest state
        self.heard_s = defaultdict(lambda: -inf)  # when each last answered a poll
        # Since the last recovery: the devices that were given cause for a lock-out, those whose
        # meters were spoilt, and whether any switch or its report has moved.
        self.suspects, self.bad_meters, self.was_switched = set(), set(), False
        self.is_reachable = lambda name: True  # by a release
        self._late_s = defaultdict(lambda: -inf)  # when a write that a gateway holds up acts
        self.of = {
            entry.name: (SetVoltageWitness if takes_set_voltage(entry) else StepperWitness)(
                self, entry
            )
            for entry in site.steppers
        }
        self.of |= {entry.name: InverterWitness(self, entry) for entry in site.inverter}
        self._group_of = {name: group.name for group in site.group for name in group.inverters}
        self._written_s = dict.fromkeys(self.of, -inf)
        self._arriving = set()
        self._owed = set()  # not released since this daemon last left auto
        for name, each in self.of.items():
            each.device.on_write = partial(self._on_write, name)

    def check(self, holds, rule, text):
        if not holds:
            raise BrokenError(rule, f"{text}, at {self.world.now_s:.0f} s")

    @property
    def is_reduced(self):
        return self.world.now_s < self.reduced_until_s

    @property
    def v_min_pu(self):
        control = self.world.site.control
        return control.emergency_v_min_pu if self.is_reduced else control.v_min_pu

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
        self.were_local = set()
        self.suspects, self.bad_meters, self.was_switched = set(), set(), False

    def cleared(self, name):
        self.locked.discard(name)
        self.of[name].in_vain, self.of[name].kept_off_until_s = 0, -inf

    def journalled(self, events, state):
        self.stored = state or self.stored
        for event in events:
            data = event.data
            subject = device_named(data.get("subject", ""))
            if event.kind == "command" and data["action"] == "step":
                self.of[device_named(data["device"])].intent = data["origin"], data["value"]
            elif event.kind == "alarm" and data["alarm"] == "locked_out":
                self.check(subject in self.suspects, "false lock-out", event.message)
                self.counts["lock-outs"] += subject not in self.locked
                self.locked.add(subject)
            elif event.kind == "alarm" and subject in self.tagged:
                self.check(data["alarm"] == "left_held", "tag's alarm", event.message)
            elif event.kind == "alarm" and data["alarm"] == "moved_by_hand":
                self.check(
                    subject in self.suspects | self.were_local, "false step by hand", event.message
                )
                self.counts["steps by hand"] += 1
            elif event.kind == "alarm" and data["alarm"] == "other_master":
                self.check(any(map(self.acted_late, self.of)), "false rival", event.message)
            elif event.kind == "alarm" and data["alarm"] == "switched" and not self.was_switched:
                self.check(len(self.bad_meters) > 1, "false switching", event.message)
                self.counts["false switchings"] += 1
                self.counts["false switchings that name a switch"] += bool(data["subject"])

    def is_due(self, alarm):
        """The warning that an inverter's own var mode would not come back by itself."""
        inverter = self.of.get(alarm.subject)
        return (
            alarm.kind == "no_timer"
            and isinstance(inverter, InverterWitness)
            and inverter.owner.mode_is_off()
        )

    def is_listed(self, name):
        """In the journal of whoever writes to it."""
        group = self._group_of.get(name)
        stored = self.world.rack.device(group).journal.state() if group else self.stored
        return any(
            device_named(it["name"]) == name and it.get("rows") for it in stored.get("devices", ())
        )

    def handed_back(self, unsure, spared=()):
        """After a stop or leaving auto. The devices in `spared` were at most busy or slow."""
        members = map(device_named, self.world.rack.device("cluster").group.inverters)
        for name in self._group_of.keys() - members:  # only its group still answers for it
            unsure, spared = unsure | {name} if self.is_listed(name) else unsure, {*spared} - {name}
        listed = {device_named(entry.name) for entry in self.world.written_site.inverter}
        for name in (
            self.held() - self.tagged - (self.world.units.keys() - listed)
        ):  # no file has its address
            self.check(name not in spared, "hand-back", f"{name} stays held")
        for name, each in self.of.items():
            if name not in unsure and not self.acted_late(name):
                self.check(
                    not each.differences(), "silent hold", f"{name} has {each.differences()}"
                )

    def may_act_late(self, name):
        """A gateway is holding up a write to it, or to its group."""
        rack, names = self.world.rack, {name, self._group_of.get(name, name)}
        waiting = ((n, device, pdu) for n in names for _, device, pdu in rack.gateway(n)._late)
        return any(device is rack.device(n) and pdu[0] > 4 for n, device, pdu in waiting)

    def before_tick(self):
        """Nothing can call such a write back, so only the device's timer answers for it."""
        self._arriving = set(filter(self.may_act_late, self.of))
        self._late_s |= dict.fromkeys(self._arriving, self.world.now_s)
        self.suspects |= self._arriving

    def acted_late(self, name):
        return self.world.now_s - self._late_s[name] <= REVERT_S or self.may_act_late(name)

    def _on_write(self, name, request):
        world, each = self.world, self.of[name]
        if isinstance(each, InverterWitness) and each.owner.is_writing:
            return None
        self._written_s[name] = world.now_s
        if any(device_named(command.device) == name for command in world.sending):
            self.check(name not in self.tagged, "tag", f"a write to {name}")
            self.check(
                name not in self.unchanged, "reload", f"a write to {name}, which is as it was"
            )
        actions, groups = (
            {command.action for command in commands if device_named(command.device) == name}
            for commands in (world.sending, world.group_sending)
        )
        if groups and groups <= RESTORING:  # a group puts back by itself what is no longer wanted
            return each.on_write(request, groups)
        if world.ticking or not actions:
            late = world.ticking and name in self._arriving
            return self.check(late, "stray", f"a write to {name} that belongs to no command")
        self.counts["writes"] += 1
        owed = actions <= RESTORING and name in self._owed
        self.check("auto" in world.modes or owed, "mode", f"{actions} to {name} in {world.modes}")
        each.on_write(request, actions)
        if actions <= RESTORING:
            return None
        self.check(not world.journal.failing, "journal", f"a write to {name} with no journal")
        self.check(self.is_listed(name), "journal", f"a write to {name}, which it does not list")
        self.check(name not in self.locked, "lock-out", f"a write to {name}")
        age_s = world.now_s - min(self.heard_s[name], self.heard_s[self._group_of.get(name, name)])
        return self.check(
            age_s <= STALE_S, "stale data", f"a write to {name}, polled {age_s} s before"
        )

    def after_writes(self):
        for each in self.of.values():
            each.after_writes()

    def after_commands(self, outcomes):
        for (label, action, *_), result, *_ in outcomes:
            if (action, result) == ("release", "done") and label in self.world.cycle.books.ledger:
                self._owed.discard(name := device_named(label))
                left = not self.acted_late(name) and self.of[name].differences()
                self.check(not left, "owner", f"{name} is released, but has {left}")

    def after_plant(self):
        now_s, died_s = self.world.now_s, self.world.died_s
        for name, each in self.of.items():
            each.after_plant()
            quiet_s = now_s - min(self._written_s[name], died_s)
            if quiet_s > REVERT_S and not self.acted_late(name):
                self.check(
                    not each.held or each.is_timerless,
                    "revert",
                    f"{name} is held after {quiet_s} s",
                )
        self.counts["deaths beyond 15 minutes"] += REVERT_S < now_s - died_s <= REVERT_S + 10
