"""The inverters of one group controller: their readings, their shares and their leases."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np

from vvcd.control.capacity import OBLIGED_VARS, ratings_of, var_limits_kvar
from vvcd.control.groups import share_kvar
from vvcd.control.intents import intents
from vvcd.control.ledger.poll import Poll
from vvcd.control.ledger.writes import Wanted, writes
from vvcd.control.plan import Plan
from vvcd.field import driver
from vvcd.field.driver import Clock
from vvcd.field.fleet import Fleet
from vvcd.field.group.registers import Summary
from vvcd.field.modbus import link
from vvcd.grid.model import Floats
from vvcd.service import release
from vvcd.service.bookkeeper import Bookkeeper
from vvcd.service.recorder import Recorder
from vvcd.site import Group, Site
from vvcd.values import Command, Event, InverterReading, Outcome, Sample

FRESH_POLLS = 3  # a member that has missed more of the master's polls gets no share
NO_SHARE = "its group has not read it lately, or it is not settable or has no timer"


def _sparing(kvar: float, asked_kvar: float, reading: InverterReading) -> float:
    """Where vars come first, no more than the master has allowed, or than the standard obliges."""
    if not (reading.own_vars_first and reading.rating_kva):
        return kvar
    most_kvar = max(abs(asked_kvar), OBLIGED_VARS * reading.rating_kva)
    return min(max(kvar, -most_kvar), most_kvar)


class Members:
    """They are commanded only in answer to the master, and nothing here renews a lease. So no
    inverter stays held for longer than one lease after the master's last word.
    """

    def __init__(
        self,
        site: Site,
        group: Group,
        recorder: Recorder,
        clock: Clock,
        connect: link.Connect | None,
        tell: Callable[[Sequence[Event]], None],
    ) -> None:
        self._entries = {e.name: e for e in site.inverter if e.name in group.inverters}
        others = ("tap_changer", "capacitor", "meter", "switch", "group")
        own = {kind: list[object]() for kind in others} | {"inverter": [*self._entries.values()]}
        site = site.model_copy(update=own)
        self.books = Bookkeeper(site, Fleet(site, clock, connect), recorder, clock)
        self._control, self._clock, self._tell = site.control, clock, tell
        self.samples = Poll(dict.fromkeys(group.inverters, Sample(None, -math.inf, None)))
        self._down: set[str] = set()
        self._wanted_until_s: dict[str, float] = {}  # by the master's last word
        self._writing = asyncio.Lock()  # the master's orders come in beside the polls

    async def poll(self, wait_s: float) -> None:
        books = self.books
        if not books.is_restored:
            await books.record([])
            books.restore()
        samples = await books.fleet.poll(wait_s)
        async with self._writing:
            self.samples = books.take_in(samples)
        down = {n for n, sample in self.samples.items() if sample.error and not sample.untried}
        self._tell(
            [Event("alarm", f"{n}: {self.samples[n].error}.") for n in sorted(down - self._down)]
            + [Event("cleared", f"{name} answers.") for name in sorted(self._down - down)]
        )
        self._down = down

    async def expire(self, wait_s: float) -> None:
        """Put back what the master has gone quiet about, or no longer uses."""
        async with self._writing:
            books, now_s = self.books, self._clock()
            kept = {name for name, until_s in self._wanted_until_s.items() if now_s < until_s}
            samples = {**self.samples, **books.former}
            commands = writes(books.ledger, Wanted(kept=kept), samples, now_s)
            outcomes = await self._send(commands, wait_s) if commands else []
        done = [
            o.command.device
            for o in outcomes
            if (o.command.action, o.result) == ("release", "done")
        ]
        if done:
            self._tell(
                [Event("command", f"Released {', '.join(done)}, with no word from the master.")]
            )

    async def hand_back(self, patience: release.Patience) -> dict[str, str]:
        """Release all that the ledger lists. Gives those that may still be held."""
        async with self._writing:
            self._wanted_until_s.clear()
            events = await release.hand_back(self.books, patience)
            await self.books.recorder.finish()
        return release.unsure_after(events)

    def _fresh(self) -> dict[str, InverterReading]:
        now_s, oldest_s = self._clock(), FRESH_POLLS * self._control.poll_s
        return {
            name: it.reading
            for name, it in self.samples.items()
            if isinstance(it.reading, InverterReading)
            and now_s - it.at_s <= max(oldest_s, it.stale_s)
        }

    def _capacities(self, names: Sequence[str]) -> tuple[list[str], Floats, Floats]:
        """Those of these members that can take a share, and what each can inject and absorb."""
        fresh, entries = self._fresh(), self._entries
        able = [
            name
            for name in names
            if (it := fresh.get(name))
            and it.settable
            and (it.has_timer or entries[name].allow_no_timer)
        ]
        ratings = ratings_of((entries[name], fresh[name]) for name in able)
        lowest, highest = var_limits_kvar(
            ratings, np.array([fresh[name].kw or 0 for name in able], float)
        )
        return able, highest, -lowest

    def summary(self) -> Summary:
        readings = self._fresh().values()
        volts = [v for it in readings for v in it.volts if v]
        _, inject_kvar, absorb_kvar = self._capacities([*self.samples])
        return Summary(
            kw=sum(it.kw or 0 for it in readings),
            kvar=sum(it.kvar or 0 for it in readings),
            volts=fmean(volts) if volts else math.nan,
            inject_kvar=float(inject_kvar.sum()),
            absorb_kvar=float(absorb_kvar.sum()),
            setpoint_kvar=sum(it.setpoint_kvar or 0 for it in readings),
        )

    def _share(self, commands: Sequence[Command]) -> dict[str, float]:
        """Their total, by capacity as it is now (eq. 9), among those that can take a share."""
        asked = {command.device: command.value for command in commands}
        able, inject_kvar, absorb_kvar = self._capacities([*asked])
        total_kvar = min(max(sum(asked.values()), -absorb_kvar.sum()), inject_kvar.sum())
        shares = share_kvar(total_kvar, inject_kvar if total_kvar > 0 else absorb_kvar).tolist()
        text = f"Shared {total_kvar:.1f} kvar among {len(able)}."
        if unable := sorted(asked.keys() - set(able)):
            text += f" Not read lately, not settable or without a timer: {', '.join(unable)}."
        self._tell([Event("command", text, {"asked_kvar": sum(asked.values())})])
        fresh = self._fresh()
        return {n: _sparing(kvar, asked[n], fresh[n]) for n, kvar in zip(able, shares, strict=True)}

    async def obey(
        self, commands: Sequence[Command], lease_s: int, wait_s: float
    ) -> list[driver.Result]:
        """Fixed vars are shared afresh, unless they come before watts. All else is passed on."""
        shared = [it for it in commands if it.action == "vars" and not it.vars_first]
        shares = self._share(shared) if shared else {}
        instead = {
            it: it._replace(value=shares[it.device]) if it.device in shares else None
            for it in shared
        }
        planned = [instead.get(command, command) for command in commands]
        sent = [command for command in planned if command]
        if others := Counter(it.action for it in commands if it not in instead):
            counts = ", ".join(f"{action} to {count}" for action, count in others.items())
            self._tell([Event("command", f"Passed on: {counts}.")])
        async with self._writing:
            until_s = self._clock() + min(lease_s, self._control.lease_s)
            for command in sent:
                self._note(command, until_s)
            outcomes = iter(await self._send(sent, wait_s))
        return [next(outcomes)[1:] if command else ("failed", NO_SHARE, "") for command in planned]

    def _note(self, command: Command, until_s: float) -> None:
        record, releases = self.books.ledger[command.device], command.action == "release"
        self._wanted_until_s[command.device] = -math.inf if releases else until_s
        if record.unknown():  # held before this group had a journal
            record.unlisted, record.to_check = command.owner, releases or bool(command.owner)

    async def _send(self, commands: list[Command], wait_s: float) -> list[Outcome]:
        books = self.books
        outcomes = await books.carry_out(commands, wait_s, [*intents(Plan(), commands)])
        self.samples = books.ledger.interpret(dict(self.samples))
        await books.record([])
        for (name, action, *_), result, detail, cause in outcomes:
            if result != "done" and cause != "adopting":
                self._tell([Event("outcome", f"{name}: {action} {result}: {detail}.")])
        return outcomes
