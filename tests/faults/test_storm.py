"""A few seeds of the fault simulation, and the proof that its assertions can fail."""

from math import inf

import pytest

from tests.faults.storm import simulate
from tests.faults.witness import BrokenError
from vvcd.control.controller import Controller
from vvcd.control.limiter import Limiter
from vvcd.control.plan import Authority
from vvcd.control.snapshot import Stillness
from vvcd.control.switch_guard import SwitchGuard
from vvcd.field.link import NoReplyError
from vvcd.field.mapped import MappedSwitch
from vvcd.service.cycle import Cycle
from vvcd.site import Capacitor


@pytest.mark.parametrize("seed", [1, 2, 3])
async def test_the_invariants_hold(seed):
    counts = (await simulate(seed, hours=2)).witness.counts
    assert all(counts[what] for what in ("faults", "writes", "recoveries"))


async def test_a_seed_replays_exactly():
    first, again = [await simulate(4, hours=0.1) for _ in range(2)]
    assert (first.digest, first.world.history) == (again.digest, again.world.history)


async def resend(original, self, order, once=False):
    try:
        await original(self, order, once)
    except NoReplyError:
        await original(self, order, once)


def no_intent(original, self, events):
    return original(self, [event for event in events if event.data.get("action") != "step"])


def always_auto(original, self, samples, now_s, due, mode, fault):
    return original(self, samples, now_s, due, "auto", fault)


def never_stale(original, self, *arguments, **options):
    original(self, *arguments, **options)
    self._stale_s = inf


def forget_steps(original, self, stored, now_s):
    original(self, stored | {"step_ages_s": stored["step_ages_s"][-1:]}, now_s)


def forget_locks(original, self, stored, now_s):
    original(self, stored | {"locked": {}}, now_s)


def without(key):
    def build(original, self, entry, switch):
        original(self, entry.model_copy(update={key: 0}) if hasattr(entry, key) else entry, switch)

    return build


def whole_range(original, self, entry, switch):
    free = {} if isinstance(entry, Capacitor) else {"tap_min": None, "tap_max": None}
    original(self, entry.model_copy(update=free), switch)


def nameplate_vars(original, self, kw):
    return original(self, 0 * kw)


def long_lease(original, self, unit, entry, profile, lease_s, clock):
    original(self, unit, entry, profile, 3600, clock)


# The rule that must break, and the method whose guard is taken out.
REMOVALS = {
    "a pulse is resent": ("intent", MappedSwitch, "_order", resend),
    "the intent is not journalled": ("intent", Cycle, "_record", no_intent),
    "the mode is ignored": ("mode", Controller, "think", always_auto),
    "a stalled cycle still writes": ("stale data", Cycle, "__init__", never_stale),
    "a restart forgets the budgets": ("budget", SwitchGuard, "restore", forget_steps),
    "a restart forgets the lock-outs": ("lock-out", Limiter, "restore", forget_locks),
    "no dwell": ("dwell", SwitchGuard, "__init__", without("dwell_s")),
    "no dwell before reversing": ("reversal", SwitchGuard, "__init__", without("reverse_dwell_s")),
    "no tap limits": ("tap limit", SwitchGuard, "__init__", whole_range),
    "no voltage block": ("voltage", Limiter, "_ways", lambda *_: (True, True)),
    "frozen values are believed": ("frozen", Stillness, "frozen", lambda *_: False),
    "vars ignore the watts": ("rating", Authority, "limits_kvar", nameplate_vars),
    "an hour's lease": ("revert", MappedSwitch, "__init__", long_lease),
    "a lock-out cannot be cleared": ("recovery", Limiter, "unlock", lambda *_: None),
}


@pytest.mark.parametrize("removal", REMOVALS)
async def test_a_removed_guard_is_caught(monkeypatch, removal):
    rule, owner, method, replacement = REMOVALS[removal]
    original = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **k: replacement(original, *a, **k))
    with pytest.raises(BrokenError) as caught:
        for seed in range(1, 20):
            await simulate(seed, hours=3)
    assert caught.value.rule == rule, caught.value
