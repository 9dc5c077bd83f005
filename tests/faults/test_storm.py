"""A few seeds of the fault simulation, and the proof that its assertions can fail."""

from math import inf
from types import SimpleNamespace

import pytest

from tests.faults.storm import simulate
from tests.faults.witness import BrokenError
from vvcd.control import curves
from vvcd.control.controller import Controller
from vvcd.control.ledger import stored
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.ledger.record import Record
from vvcd.control.safety import alarms, inverters, steppers
from vvcd.control.safety.inverters import Inverters
from vvcd.control.safety.limiter import Limiter
from vvcd.control.safety.stepper_guard import StepperGuard
from vvcd.control.safety.steppers import Steppers
from vvcd.control.snapshot import Stillness
from vvcd.control.switching.outage import OutageDetector
from vvcd.field.modbus.link import NoReplyError
from vvcd.field.modbus.registers import HEAD, WRITE_REGISTER
from vvcd.field.modbus.unit import Unit
from vvcd.field.stepper import MappedStepper
from vvcd.field.sunspec.curves.model705 import Store705
from vvcd.field.sunspec.writing import Writer
from vvcd.service import release, reloading
from vvcd.service.bookkeeper import Bookkeeper
from vvcd.service.cycle import Cycle
from vvcd.service.release import Patience
from vvcd.site import Capacitor


@pytest.mark.parametrize("seed", [1, 2, 3, 15])
async def test_the_invariants_hold(seed):
    counts = (await simulate(seed, hours=1)).witness.counts
    assert all(counts[what] for what in ("faults", "writes", "recoveries"))


async def test_a_seed_replays_exactly():
    first, again = [await simulate(19, hours=0.1) for _ in range(2)]
    assert (first.digest, first.world.history) == (again.digest, again.world.history)


async def resend(original, self, order, once=False):
    try:
        await original(self, order, once)
    except NoReplyError:
        await self.unit.connect()
        await original(self, order, once)


def no_intent(original, self, events, wait=False):
    return original(self, [e for e in events if e.data.get("action") != "step"], wait)


def always_auto(original, self, samples, now_s, due, mode, *others):
    return original(self, samples, now_s, due, "auto", *others)


def never_stale(original, self, *arguments, **options):
    original(self, *arguments, **options)
    self._stale_s = inf


def forgetting(key):
    return lambda original, packed, now_s: original(
        {k: v for k, v in packed.items() if k != key}, now_s
    )


def without(key):
    def build(original, self, entry, *others):
        original(self, entry.model_copy(update={key: 0}) if hasattr(entry, key) else entry, *others)

    return build


def whole_range(original, self, entry, *others):
    free = {} if isinstance(entry, Capacitor) else {"tap_min": None, "tap_max": None}
    original(self, entry.model_copy(update=free), *others)


def nameplate_vars(original, ratings, kw, first):
    return original(ratings, 0 * kw, first)


def long_lease(original, self, unit, entry, profile, lease_s, clock):
    original(self, unit, entry, profile, 3600, clock)


async def stay_connected(original, self, request):
    close, self.link.close = self.link.close, lambda: None
    try:
        await original(self, request)
    finally:
        self.link.close = close


def one_try(original, commands, send, patience, *others):
    return original(commands, send, Patience(0), *others)


async def no_timers_once_on(original, self, write):
    if self._layout.store and self._layout.store.is_signed(self._layout.shown):
        write = write._replace(values={s: v for s, v in write.values.items() if s != "curve.timer"})
    await original(self, write)


async def write_in_a_poll(original, self, now_s):
    await self.unit.link.exchange(self.unit._id, HEAD.pack(WRITE_REGISTER, 99, 0), 1)
    return await original(self, now_s)


def always_curtail(original, self, station, ledger):
    original(self, station, ledger)
    self._may_curtail = True


def any_stability(original, station):
    return SimpleNamespace(is_stable=lambda *_: True)


def raise_the_dead(original, self, name, snapshot, state):
    return (True, True) if name in snapshot.dead else original(self, name, snapshot, state)


def any_set_voltage(original, station, index, given, has_timer):
    return given


def gives(value):
    return lambda *_: value


# By the rule that must break: the faults that show it, a seed with which they soon do, and the
# guard that is taken out.
REMOVALS = {
    "intent, as a pulse is resent": ("rogue noise", 28, MappedStepper, "_order", resend),
    "intent": ("rogue", 4, Bookkeeper, "record", no_intent),
    "given up": ("dropped_packets rogue", 4, Unit, "_send", stay_connected),
    "mode": ("operator", 4, Controller, "think", always_auto),
    "stale data": ("stall", 4, Cycle, "__init__", never_stale),
    "budget, after a restart": ("rogue crash", 4, stored, "unpack", forgetting("ages_s")),
    "lock-out, after a restart": ("runaway crash", 12, stored, "unpack", forgetting("inhibits")),
    "dwell": ("rogue", 4, StepperGuard, "__init__", without("dwell_s")),
    "reversal": ("rogue", 4, StepperGuard, "__init__", without("reverse_dwell_s")),
    "tap limit": ("rogue", 4, StepperGuard, "__init__", whole_range),
    "voltage": ("rogue", 4, Steppers, "_allowed_directions", gives((True, True))),
    "frozen": ("rogue many_frozen", 52, Stillness, "frozen", gives(False)),
    "refusing": ("rogue refusing", 4, Limiter, "_give_up", gives(None)),
    "stranded": ("rogue source_step", 3, Steppers, "stranded", gives([])),
    "dead bus": ("rogue outage", 20, Steppers, "_allowed_directions", raise_the_dead),
    "dead bus, after a restart": ("rogue outage crash", 28, OutageDetector, "recall", gives(None)),
    "rating": ("rogue", 4, inverters, "var_limits_kvar", nameplate_vars),
    "revert": ("crash", 28, MappedStepper, "__init__", long_lease),
    "recovery": ("runaway", 28, Ledger, "lift", gives(None)),
    "hand-back": ("stop", 4, release, "keep_trying", one_try),
    "silent hold": ("stop refusing", 4, release, "naming", gives([])),
    "journal": ("clock_step", 0, Ledger, "stored", gives([])),
    "owner, whose curve is not put back": ("stop", 8, Store705, "returning", gives({})),
    "owner, whose change is overruled": ("owner stop", 8, Record, "cede", gives(None)),
    "silent hold, of a device that has left the site": ("edit", 8, Ledger, "_retire", gives(None)),
    "false rival, as one inverter is taken for another": (
        "edit",
        8,
        Ledger,
        "_identify",
        gives(None),
    ),
    "recovery, from a reboot": ("reboot", 48, Writer, "put", no_timers_once_on),
    "warning": ("clock_step", 4, alarms, "_not_handed_back", gives(())),
    "stray": ("clock_step", 4, MappedStepper, "read", write_in_a_poll),
    "stability, across phases": (
        "clock_step",
        0,
        curves,
        "split_by_phase",
        lambda _, groups, __: groups,
    ),
    "curve budget": ("rogue crash", 0, stored, "unpack", forgetting("ages_s")),
    "curve range": ("rogue", 2, inverters, "within_ranges", gives(True)),
    "stability": ("rogue", 0, inverters, "feedback_of", any_stability),
    "set voltage range": ("rogue", 7, steppers, "allowed", any_set_voltage),
    "tag, after a restart": ("tag crash", 4, stored, "unpack", forgetting("inhibits")),
    "keep off": ("runaway rogue", 4, Steppers, "_needed_directions", gives((True, True))),
    "reload": ("reload", 4, reloading, "_why_not_the_same", gives("it may differ")),
    "curtail": ("rogue", 0, Inverters, "__init__", always_curtail),
}


@pytest.mark.parametrize("removal", REMOVALS)
async def test_a_removed_guard_is_caught(monkeypatch, removal):
    faults, first_seed, owner, method, replacement = REMOVALS[removal]
    original = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **k: replacement(original, *a, **k))
    with pytest.raises(BrokenError) as caught:
        # Every eighth seed has the same site. A change to vvcd may call for a later one.
        for seed in range(first_seed, first_seed + 160, 8):
            await simulate(seed, hours=0.1, only=faults.split())
    assert caught.value.rule == removal.partition(",")[0], caught.value
