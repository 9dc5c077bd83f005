"""The inverters of one group controller: their readings, their shares and their leases."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np

from vvcd.control.capacity import Ratings, var_limits_kvar
from vvcd.control.groups import share_kvar
from vvcd.field import driver
from vvcd.field.driver import Clock
from vvcd.field.fleet import Fleet
from vvcd.field.group.registers import Summary
from vvcd.field.modbus import link
from vvcd.grid.model import Floats
from vvcd.service import release
from vvcd.site import Group, Site
from vvcd.values import NOT_ASKED, Command, Event, InverterReading, Outcome, OwnerSettings, Sample

FRESH_POLLS = 3  # a member that has missed more of the master's polls gets no share
NO_SHARE = "its group has not read it lately, or it is not settable or has no timer"
FIRST_POLL_S = 20  # at a stop that comes before any poll, in real seconds


class Members:
    """They are commanded only in answer to the master, and nothing here renews a lease. So no
    inverter stays held for longer than one lease after the master's last word.
    """

    def __init__(
        self,
        site: Site,
        group: Group,
        clock: Clock,
        connect: link.Connect | None,
        tell: Callable[[Sequence[Event]], None],
    ) -> None:
        self._entries = {e.name: e for e in site.inverter if e.name in group.inverters}
        others = ("tap_changer", "capacitor", "meter", "switch", "group")
        own = {kind: list[object]() for kind in others} | {"inverter": [*self._entries.values()]}
        self.fleet = Fleet(site.model_copy(update=own), clock, connect)
        self._control, self._clock, self._tell = site.control, clock, tell
        self.samples = dict.fromkeys(group.inverters, Sample(None, -math.inf, None))
        self._down: set[str] = set()
        self._leases_end_s: dict[str, float] = {}
        self._owners: dict[str, OwnerSettings] = {}  # as the master's journal has them
        self._curve_sent_s: dict[str, float] = {}

    async def poll(self, wait_s: float) -> None:
        self.samples = await self.fleet.poll(wait_s)
        self._show_adopting()
        down = {n for n, sample in self.samples.items() if sample.error not in (None, NOT_ASKED)}
        self._tell(
            [Event("alarm", f"{n}: {self.samples[n].error}.") for n in sorted(down - self._down)]
            + [Event("cleared", f"{name} answers.") for name in sorted(self._down - down)]
        )
        self._down = down

    def _show_adopting(self) -> None:
        """To the master, a reading from before its curve would show that curve as refused."""
        for name, sent_s in list(self._curve_sent_s.items()):
            sample = self.samples[name]
            if sample.at_s > sent_s or not isinstance(sample.reading, InverterReading):
                del self._curve_sent_s[name]
            else:
                self.samples[name] = sample._replace(reading=sample.reading._replace(adopting=True))

    def _releases(self, names: Sequence[str]) -> list[Command]:
        return [Command(name, "release", owner=self._owners.get(name)) for name in names]

    async def expire(self, wait_s: float) -> None:
        """Release those that the master has gone quiet about."""
        now_s = self._clock()
        ended = [name for name, end_s in self._leases_end_s.items() if now_s >= end_s]
        if ended := [name for name in ended if name not in self._down]:
            outcomes = await self._send(self._releases(ended), wait_s)
            if done := [o.command.device for o in outcomes if o.result == "done"]:
                text = f"The master went quiet: released {', '.join(done)}."
                self._tell([Event("command", text)])

    async def hand_back(self, patience: release.Patience) -> dict[str, str]:
        """Release all that are held, also since before a crash. Gives those that may still be."""
        if not any(sample.reading or sample.error for sample in self.samples.values()):
            await self.poll(FIRST_POLL_S)
        held = [
            name
            for name, sample in self.samples.items()
            if name in self._leases_end_s
            or release.held_by_vvcd(sample.reading, self._entries[name].allow_no_timer)
        ]
        commands = self._releases(held)
        unsure = await release.hand_back(commands, self._send, patience, lapsed=self._has_lapsed)
        return release.explain(unsure, self.samples)

    def _has_lapsed(self, name: str) -> bool:
        reading = self.samples[name].reading
        silent = name in self._down and isinstance(reading, InverterReading) and reading.has_timer
        return silent and self._clock() >= self._leases_end_s.get(name, math.inf)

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
        fresh, able, rows = self._fresh(), [], []
        for name in names:
            it, entry = fresh.get(name), self._entries[name]
            if it and it.settable and (it.has_timer or entry.allow_no_timer):
                limit = it.rating_kva or max(it.inject_kvar or 0, it.absorb_kvar or 0)
                kva = limit if it.running and it.kw is not None else 0
                sizes = kva, it.inject_kvar or kva, it.absorb_kvar or kva
                able.append(name)
                rows.append((*sizes, entry.no_vars_below_kw, entry.full_vars_above_kw, it.kw or 0))
        *columns, output_kw = np.array(rows, dtype=float).reshape(-1, 6).T
        lowest, highest = var_limits_kvar(Ratings(*columns), output_kw)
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
        return dict(zip(able, shares, strict=True))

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
        end_s = self._clock() + min(lease_s, self._control.lease_s)
        self._leases_end_s |= {it.device: end_s for it in sent if it.action != "release"}
        self._owners |= {it.device: it.owner for it in sent if it.owner}
        if others := Counter(it.action for it in commands if it not in instead):
            counts = ", ".join(f"{action} to {count}" for action, count in others.items())
            self._tell([Event("command", f"Passed on: {counts}.")])
        outcomes = iter(await self._send(sent, wait_s))
        return [next(outcomes)[1:] if command else ("failed", NO_SHARE) for command in planned]

    async def _send(self, commands: list[Command], wait_s: float) -> list[Outcome]:
        ends_s = dict(self._leases_end_s)
        outcomes = await self.fleet.send(commands, wait_s)
        for (name, action, *_), result, detail in outcomes:
            if result != "done":
                self._tell([Event("outcome", f"{name}: {action} {result}: {detail}.")])
            elif action == "curve":
                self._curve_sent_s[name] = self._clock()
            elif action == "release" and self._leases_end_s.get(name) == ends_s.get(name):
                self._leases_end_s.pop(name, None)  # unless an order has come in meanwhile
        self._show_adopting()
        return outcomes
