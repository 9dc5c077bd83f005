"""The one way to the devices: enter each command in the ledger, journal that, and only then write.

The daemon, `vvcd group`, `vvcd release` and `vvcd commission` all go through it.
"""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from math import inf
from typing import Any

from vvcd.control.ledger import stored
from vvcd.control.ledger.entering import (
    RESTORING,
    Entered,
    enter,
    needs_a_look,
    settle,
    verdict,
    withdraw,
)
from vvcd.control.ledger.inhibits import LASTING
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.ledger.poll import Poll
from vvcd.errors import InputError
from vvcd.field.driver import Clock
from vvcd.field.fleet import Fleet
from vvcd.field.profile import Profile, load_profile
from vvcd.service.recorder import Recorder
from vvcd.site import Site
from vvcd.values import Command, Event, Outcome, Sample

STORE_S = 300  # the budgets' ages are stored this often, so a crash makes them no older than true
ROUNDS = 3  # of one command: its device may have changed, and a release may take two steps


class Bookkeeper:
    """Calls must not overlap."""

    def __init__(
        self, site: Site, fleet: Fleet, recorder: Recorder, clock: Clock, whole_site: bool = True
    ) -> None:
        """Only with the `whole_site` are the devices that have left it handed back too."""
        self.ledger, self.fleet, self.recorder, self.clock = Ledger(site), fleet, recorder, clock
        self.site, self._whole_site = site, whole_site
        self.other_state: Callable[[], Mapping[str, Any]] = dict  # to be stored with the ledger
        self.claims = True  # what a vvcd that is gone has left
        self.samples = Poll({})  # of the site's devices, as last polled
        self.former: dict[str, Sample] = {}  # and of those that have left it, while they are read
        self.put_back: set[str] = set()  # the devices that have been written to for that
        self.is_restored = False
        self._stored_s = -inf
        self.restore()

    def restore(self) -> bool:
        """Take the ledger from the journal, if that has only now been read."""
        if self.is_restored or (state := self.recorder.stored) is None:
            return False
        self.ledger.restore(state, self.clock())
        self.is_restored = True
        self.follow_former()
        return True

    async def reload(
        self, site: Site, profiles: Mapping[str, Profile], changed: Collection[str]
    ) -> None:
        """Go on with another site. The devices that have not `changed` keep their leases."""
        for name in self.former:
            self.fleet.remove(name)
        await self.fleet.reload(site, profiles, changed)
        records, self.site, self.former = [*self.ledger.values()], site, {}
        for name in self.ledger.keys() & changed:
            self.ledger[name].is_fresh = False
        for record in records:  # the others are found anew
            record.inhibits = {kind: it for kind, it in record.inhibits.items() if kind in LASTING}
        self.ledger = Ledger(site)
        self.ledger.take_over(records)
        self.follow_former()

    def follow_former(self) -> None:
        """Those that have left the site are read for as long as they are to be handed back."""
        for name in self.ledger.former if self._whole_site else ():
            entry = self.ledger[name].entry if self.ledger[name].is_open else None
            if name in self.former and not entry:
                self.fleet.remove(name)
                del self.former[name]
            elif entry and name not in self.former:
                with suppress(InputError):  # its profile has gone, so it can only be named
                    profile = load_profile(entry.profile, self.site.path.parent)
                    self.fleet.add(entry.model_copy(update={"name": name}), profile)
                    self.former[name] = Sample(None, -inf, "it has not been read")

    async def poll(self, wait_s: float) -> Poll:
        return self.take_in(await self.fleet.poll(wait_s))

    def take_in(self, samples: dict[str, Sample]) -> Poll:
        """Those of the site's own devices, as the ledger reads them."""
        self.ledger.unix_s = time.time()
        self._observe()
        self.former = {name: samples.pop(name) for name in self.former}
        self.follow_former()
        self.samples = self.ledger.interpret(samples)
        return self.samples

    def _observe(self) -> None:
        self.ledger.observe(self.fleet.controls(), now_s := self.clock(), self.claims)
        self.ledger.pass_time(now_s)

    def can_reach(self, name: str) -> bool:
        return name not in self.ledger.former or (
            name in self.former and bool(self.ledger[name].entry)
        )

    async def record(self, events: Sequence[Event], wait: bool = False) -> bool:
        """Journal these, and the ledger if it has changed. Gives whether they are on the disk."""
        now_s, state = self.clock(), None
        due = self.ledger.changed or self.recorder.fault or now_s - self._stored_s >= STORE_S
        if due and self.is_restored:
            kept = (self.recorder.stored or {}).items()
            state = {key: value for key, value in kept if key not in stored.OLDER_KEYS}
            state |= {**self.other_state(), "devices": self.ledger.stored(now_s)}
            self.ledger.changed, self._stored_s = False, now_s
        if events or due or wait:
            return await self.recorder.record(events, state, wait) and self.is_restored
        return True

    async def order(self, event: Event, who: str) -> list[Event]:
        """Journal what an operator has just ordered."""
        self.ledger.changed = True
        event = Event(event.kind, f"{event.message}, by order of {who}.", {**event.data, "by": who})
        if await self.record([event], wait=True):
            return [event]
        text = "The journal cannot store that yet, so a restart would undo it."
        return [event, Event("outcome", text, {"result": "failed"})]

    async def carry_out(
        self,
        commands: Sequence[Command],
        wait_s: float,
        events: Sequence[Event] = (),
        fresh_until_s: float = inf,
    ) -> list[Outcome]:
        """`events` are journalled first. After `fresh_until_s`, only what hands back is sent."""
        outcomes: dict[int, Outcome] = {}
        todo, end_s = dict(enumerate(commands)), time.monotonic() + wait_s
        for _ in range(ROUNDS):
            done = await self._round([*todo.values()], wait_s, events, fresh_until_s)
            events, wait_s = (), end_s - time.monotonic()
            for (i, command), outcome in zip([*todo.items()], done, strict=True):
                # What goes for a command that did not read back is its undoing.
                outcomes[i] = outcomes[i] if command is not commands[i] else outcome
                if outcome.cause in ("not_kept", "no_timer") and command.action not in RESTORING:
                    todo[i] = Command(command.device, "restore")
                elif outcome.cause != "changed":
                    del todo[i]
            if not todo or wait_s <= 0:
                break
        return [outcomes[i] for i in range(len(commands))]

    async def _round(
        self, commands: list[Command], wait_s: float, events: Sequence[Event], fresh_until_s: float
    ) -> list[Outcome]:
        ledger, end_s = self.ledger, time.monotonic() + wait_s
        looked = {}
        if unseen := {c.device: None for c in commands if needs_a_look(ledger[c.device], c)}:
            looked = await self.fleet.look([*unseen], wait_s / 2)
            self._observe()
        steps: list[Entered | Outcome] = []
        taken: dict[str, list[str]] = {}
        for command in commands:
            result = looked.get(command.device)
            if not ledger[command.device].entry:  # it has turned up under another name
                steps.append(Outcome(command, "done"))
            elif result and result[0] != "done":
                steps.append(Outcome(command, *result))
            else:
                functions = taken.setdefault(command.device, [])
                steps.append(step := enter(ledger, command, functions, self.clock()))
                functions += [step.takes] if isinstance(step, Entered) else []
        takes = {i: it for i, it in enumerate(steps) if isinstance(it, Entered) and not it.restores}
        began_s = time.monotonic()
        is_stored = await self.record(events, wait=bool(takes))
        if not is_stored or self.clock() > fresh_until_s:
            why = "its reading had gone stale" if is_stored else "the journal could not store it"
            withdraw(ledger, takes.values())
            for i in takes:
                steps[i] = Outcome(commands[i], "failed", f"not sent, as {why}", "withheld")
        return await self._write(commands, steps, end_s - began_s)

    async def _write(
        self, commands: list[Command], steps: list[Entered | Outcome], wait_s: float
    ) -> list[Outcome]:
        ledger, began_s = self.ledger, self.clock()
        writes = [step.write for step in steps if isinstance(step, Entered)]
        self.put_back.update(w.command.device for w in writes if w.command.action in RESTORING)
        sent = iter(await self.fleet.send(writes, wait_s) if writes else ())
        seen, now_s, outcomes = self.fleet.controls(), self.clock(), []
        failed, others = list[Entered](), list[Entered]()
        for command, step in zip(commands, steps, strict=True):
            if isinstance(step, Entered):
                outcome = next(sent)
                (failed if outcome.result == "failed" else others).append(step)
                step = settle(ledger, step, outcome, seen[command.device], began_s, now_s)
            outcomes.append(step._replace(command=command))
        withdraw(ledger, failed, others)
        self._observe()
        return [verdict(ledger[it.command.device], it, now_s) for it in outcomes]
