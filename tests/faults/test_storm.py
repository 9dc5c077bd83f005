"""A few seeds of the fault simulation, and the proof that its assertions can fail."""

from math import inf

import pytest

from tests.faults.storm import simulate
from tests.faults.witness import BrokenError
from vvcd.control.controller import Controller
from vvcd.control.plan import Authority
from vvcd.control.safety.limiter import Limiter
from vvcd.control.safety.stepper_guard import StepperGuard
from vvcd.control.snapshot import Stillness
from vvcd.field.mapped import MappedStepper
from vvcd.field.modbus.link import NoReplyError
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
    def build(original, self, entry, stepper):
        original(self, entry.model_copy(update={key: 0}) if hasattr(entry, key) else entry, stepper)

    return build


def whole_range(original, self, entry, stepper):
    free = {} if isinstance(entry, Capacitor) else {"tap_min": None, "tap_max": None}
    original(self, entry.model_copy(update=free), stepper)


def nameplate_vars(original, self, kw):
    return original(self, 0 * kw)


def long_lease(original, self, unit, entry, profile, lease_s, clock):
    original(self, unit, entry, profile, 3600, clock)


# By the rule that must break: the faults that show it soonest, and the guard that is taken out.
REMOVALS = {
    "intent, as a pulse is resent": ("rogue noise", MappedStepper, "_order", resend),
    "intent": ("rogue", Cycle, "_record", no_intent),
    "mode": ("operator", Controller, "think", always_auto),
    "stale data": ("stall", Cycle, "__init__", never_stale),
    "budget, after a restart": ("rogue crash", StepperGuard, "restore", forget_steps),
    "lock-out, after a restart": ("runaway crash", Limiter, "restore", forget_locks),
    "dwell": ("rogue", StepperGuard, "__init__", without("dwell_s")),
    "reversal": ("rogue", StepperGuard, "__init__", without("reverse_dwell_s")),
    "tap limit": ("rogue", StepperGuard, "__init__", whole_range),
    "voltage": ("rogue", Limiter, "_allowed_directions", lambda *_: (True, True)),
    "frozen": ("rogue many_frozen", Stillness, "frozen", lambda *_: False),
    "rating": ("rogue", Authority, "limits_kvar", nameplate_vars),
    "revert": ("crash", MappedStepper, "__init__", long_lease),
    "recovery": ("runaway", Limiter, "unlock", lambda *_: None),
}


@pytest.mark.parametrize("removal", REMOVALS)
async def test_a_removed_guard_is_caught(monkeypatch, removal):
    faults, owner, method, replacement = REMOVALS[removal]
    original = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **k: replacement(original, *a, **k))
    with pytest.raises(BrokenError) as caught:
        for seed in range(7, 36):  # few seeds show a frozen meter, and 7 does
            await simulate(seed, hours=0.1, only=faults.split())
    assert caught.value.rule == removal.partition(",")[0], caught.value
