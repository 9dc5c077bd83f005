"""One pass of the daemon: read, think, journal the intent, write, journal the outcome."""

import asyncio
import time
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from vvcd.control.controller import Controller, View
from vvcd.control.intents import handing_back, outcome_events, some
from vvcd.control.ledger.writes import Wanted, writes
from vvcd.control.station import Station
from vvcd.control.switching.background import Background, in_line
from vvcd.errors import InputError, VvcdError
from vvcd.evidence.calendar import OFF_DAY, Calendar, is_off_day
from vvcd.field.driver import Clock
from vvcd.field.fleet import Fleet
from vvcd.service import overrides, tags
from vvcd.service.background import InThread
from vvcd.service.bookkeeper import Bookkeeper
from vvcd.service.journal import Journal
from vvcd.service.monitor.describe import describe, voltage_profile
from vvcd.service.monitor.profile import Profile
from vvcd.service.monitor.status import Status
from vvcd.service.recorder import Recorder
from vvcd.service.release import (
    NO_WAITING,
    NO_WRITE,
    NONE_HELD,
    Patience,
    hand_back,
    naming,
    release_all,
    unsure_after,
)
from vvcd.service.reloading import Edit, Loaded
from vvcd.values import Alarm, Command, Event, Loop, Mode, Outcome, Suspect

STALE_POLLS = 3
POLL_SHARE = 0.8  # of the poll period: how long a cycle waits for its devices
BACKGROUND_SHARE = 0.3  # and for a new network or the journal, before it goes on without
LEAST_WAIT_S = 1.0  # real seconds, however fast the clock runs
WRITE_WAIT_S = 5.0
ANYONE = "an operator"
OTHER_MASTER = (
    "Another vvcd holds {}, so this one stands down. Run only one. It resumes once nobody renews "
    "those leases, as after a crash that lost the journal."
)
UNLISTED = "it is under a lease that is not in this vvcd's journal. If no other runs, release it."


class Cycle:
    """Calls must not overlap, but for `status` and `profile`."""

    def __init__(
        self,
        station: Station,
        fleet: Fleet,
        journal: Journal,
        clock: Clock,
        *,
        mode: Mode | None = None,
        speed: float = 1.0,
        offload: bool = False,
        calendar: Calendar | None = None,
    ) -> None:
        """`mode` overrides the stored one and the site's. `offload` works in other threads.

        With no `calendar`, as in a study, there are no off days.
        """
        self._calendar, self._was_off_day = calendar, False
        self._site, self._clock, self._offload = station.site, clock, offload
        poll_s = station.site.control.poll_s
        self._wait_s = max(POLL_SHARE * poll_s / speed, LEAST_WAIT_S)
        self._stale_s = STALE_POLLS * max(poll_s, LEAST_WAIT_S * speed)
        patience_s = BACKGROUND_SHARE * poll_s / speed
        self._background: Background = InThread(patience_s) if offload else in_line
        recorder = Recorder(journal, max(patience_s, LEAST_WAIT_S) if offload else None)
        self.books = Bookkeeper(station.site, fleet, recorder, clock)
        self.books.other_state, self._ledger = self._state, self.books.ledger
        self._controller = Controller(station, self._ledger, self._stale_s, self._background)
        self._cycles: Counter[str] = Counter()
        self._mode = mode
        self._may_write = False  # a daemon that has never been in auto writes nothing
        self._news: list[Alarm] = []
        self.kept: dict[str, int] = {}  # for the SCADA server, through restarts
        if self.books.is_restored:
            self._restore()

    async def run(self, due: Collection[Loop]) -> list[Event]:
        """Poll, and run the Var and tap loops that are due. Returns what there is to log."""
        books = self.books
        if not books.is_restored:
            await books.record([])
        if books.restore():
            self._restore()
        planned = await self._follow_calendar()
        books.claims = self._mode_today == "auto"
        samples, now_s = await books.poll(self._wait_s), self._clock()
        self._cycles.update({"poll", *due})
        news, self._news = self._news, []
        mode, fault = self._mode_today, self._fault()
        think = partial(self._controller.think, samples, now_s, due, mode, fault, news)
        commands, events = await asyncio.to_thread(think) if self._offload else think()
        unwanted = {**books.former, **(samples if commands is None else {})}
        releases = (
            writes(self._ledger, Wanted(), unwanted, now_s) if unwanted and self._may_write else []
        )
        events += [handing_back([command.device for command in releases])] * bool(releases)
        if not (commands := [*(commands or ()), *releases]):
            await books.record(events)
            return planned + events
        wait_s = max(self._wait_s, WRITE_WAIT_S)
        outcomes = outcome_events(await self._send(commands, wait_s, events, now_s))
        await books.record(outcomes)
        return planned + events + outcomes

    @property
    def mode(self) -> Mode:
        """Off until the journal has said which mode an operator last chose."""
        return self._mode or "off"

    @property
    def _is_off_day(self) -> bool:
        """An operator's voltage reduction comes before the measuring."""
        if not (self._site.control.on_off_days and self._calendar and self.mode == "auto"):
            return False
        return is_off_day(self._calendar()) and not self.is_reducing

    @property
    def _mode_today(self) -> Mode:
        return "advisory" if self._was_off_day and self.mode == "auto" else self.mode

    async def _follow_calendar(self) -> list[Event]:
        was, self._was_off_day = self._was_off_day, self._is_off_day
        if was == self._was_off_day or self.mode != "auto":
            return []
        text = "The off day is over" if was else f"{OFF_DAY}: vvcd hands back until midnight"
        await self.books.record(events := [Event("mode", f"{text}.", {"off_day": not was})])
        return events if was else events + await self._hand_back(NO_WAITING)

    async def set_mode(
        self, mode: Mode, patience: Patience = NO_WAITING, who: str = ANYONE
    ) -> list[Event]:
        """Leaving auto hands back. What that does not reach is released once it answers."""
        events = await self._change_mode(mode, who)
        return (
            events
            if mode == "auto" or not self._may_write
            else events + await self._hand_back(patience)
        )

    async def release(self, patience: Patience = NO_WAITING, who: str = ANYONE) -> list[Event]:
        """Hand back whatever any vvcd holds. It must leave auto, or it would take them again."""
        events = await self.books.order(
            Event("mode", "A release of every device", {"order": "release"}), who
        )
        if self.mode == "auto":
            events += await self._change_mode("advisory", who)
            return events + await release_all(self.books, patience, self._send)
        events += await self.hand_back(patience)
        held = {name: NO_WRITE for name, record in self._ledger.items() if record.reads_held}
        return events + (naming(held | unsure_after(events)) or [Event("outcome", NONE_HELD)])

    async def clear(self, device: str, who: str = ANYONE) -> list[Event]:
        return await self.books.order(overrides.clear(self._controller, device, self._clock()), who)

    async def state_switch(self, name: str, closed: bool | None, who: str = ANYONE) -> list[Event]:
        return await self.books.order(overrides.state_switch(self._controller, name, closed), who)

    async def tag(
        self, device: str, note: str, patience: Patience = NO_WAITING, who: str = ANYONE
    ) -> list[Event]:
        self._refuse_without_journal()
        waits = patience if self._may_write else None
        return await tags.tag(self.books, device, note, who, waits, self._send)

    async def untag(self, device: str, who: str = ANYONE) -> list[Event]:
        self._refuse_without_journal()
        return await tags.untag(self.books, device, who)

    async def reduce(self, percent: float, for_s: float, who: str = ANYONE) -> list[Event]:
        """0 ends it."""
        reduction, now_s = self._controller.reduction, self._clock()
        if percent and self.mode != "auto":
            raise VvcdError(
                f"A reduction is refused in mode {self.mode}, in which vvcd moves nothing. "
                "Run `vvcd mode SITE auto` first."
            )
        if not (percent or reduction.stands(now_s)):
            return [Event("outcome", "No voltage reduction stands.")]
        event = overrides.reduce(self._controller, percent, for_s, who, now_s)
        return await self.books.order(event, who)

    @property
    def is_reducing(self) -> bool:
        return self._controller.reduction.is_on

    @property
    def loaded(self) -> Loaded:
        return Loaded(self._controller.normal, self.books.fleet.profiles)

    async def reload(
        self, edit: Edit, patience: Patience = NO_WAITING, who: str = ANYONE
    ) -> list[Event]:
        """What has changed is first handed back, by the driver that took it."""
        self._refuse_without_journal()
        books, (station, profiles), was = self.books, edit.new, self._site
        data = {"order": "reload", "changes": edit.lines, "devices": sorted(edit.changed)}
        count = f"{len(edit.lines)} change{'' if len(edit.lines) == 1 else 's'}"
        events = await books.order(Event("mode", f"A reload, with {count}", data), who)
        leaving = [n for n in edit.changed if n in self._ledger and not self._ledger[n].is_tagged]
        handed = await hand_back(books, patience, leaving, self._send) if self._may_write else []
        state, former = self._state(), self._controller
        await books.reload(station.site, profiles, edit.changed)
        self._site, self._ledger = station.site, books.ledger
        build = partial(Controller, station, self._ledger, self._stale_s, self._background)
        self._controller = await asyncio.to_thread(build) if self._offload else build()
        self._controller.succeed(former, self._clock())
        self._recall(state)
        self._ledger.changed = True
        await books.record([], wait=True)
        if station.site.mode not in (was.mode, self.mode):  # as at a start, that edit wins
            events += await self.set_mode(station.site.mode, patience, who)
        return events if unsure_after(events) else events + handed

    def _refuse_without_journal(self) -> None:
        if not self.books.is_restored:
            raise VvcdError(
                f"vvcd has not been able to read its journal. {self.books.recorder.fault}"
            )

    async def hand_back(self, patience: Patience = NO_WAITING) -> list[Event]:
        """At a stop. If any device may still be held, the last event has it under `unsure`."""
        ledger = self._ledger
        ledger.changed = True
        if self._may_write:
            events = await self._hand_back(patience)
        else:
            events = naming({name: NO_WRITE for name in ledger if ledger[name].is_open})
            await self.books.record(events)
        if self._may_write and not any(record.rival_renews for record in ledger.values()):
            unknown = dict.fromkeys(ledger.rivals(self._clock()), UNLISTED)
            events += naming(unknown | unsure_after(events)) if unknown else []
        await self.books.recorder.finish()
        return events

    def tell(self, alarm: Alarm) -> None:
        """Raise an alarm at the next cycle, and store everything anew."""
        self._news.append(alarm)
        self._ledger.changed = True

    def status(self) -> Status:
        now = self._is_off_day, self._fault(), self._cycles, self._clock()
        return describe(self._controller, self.mode, *now)

    @property
    def view(self) -> View | None:
        return self._controller.view

    def suspect(self, suspects: tuple[Suspect, ...]) -> None:
        """For the status and the alarms to name. They never change a decision."""
        self._controller.suspects = suspects

    def profile(self) -> Profile:
        return voltage_profile(self._controller)

    def _fault(self) -> Alarm | None:
        """A reason not to operate."""
        if why := self.books.recorder.fault:
            return Alarm("journal", "", why)
        if self._mode_today == "auto" and (names := self._ledger.rivals(self._clock())):
            return Alarm("other_master", "", OTHER_MASTER.format(some(names)))
        return None

    async def _hand_back(self, patience: Patience) -> list[Event]:
        return await hand_back(self.books, patience, send=self._send)

    async def _send(
        self,
        commands: list[Command],
        wait_s: float,
        events: Collection[Event] = (),
        read_s: float = 0,
    ) -> list[Outcome]:
        began_s = self._clock()
        outcomes = await self.books.carry_out(commands, wait_s, [*events], read_s + self._stale_s)
        self._controller.settle(outcomes, began_s, self._clock())
        return outcomes

    async def _change_mode(self, mode: Mode, who: str) -> list[Event]:
        was, self._mode = self.mode, mode
        self._may_write |= mode == "auto"
        self.books.claims = mode == "auto"
        text, reduction = f"Mode {mode}, was {was}", self._controller.reduction
        if mode != "auto" and reduction.is_on:
            reduction.drop()
            text += ", which ends the voltage reduction"
        event = Event("mode", text, {"mode": mode, "was": was})
        return await self.books.order(event, who)

    def _state(self) -> dict[str, Any]:
        follower = self._controller.follower
        self._controller.limiter.steppers.store(self._clock())
        modes = {"mode": self.mode, "site_mode": self._site.mode}
        return modes | {
            "stated": dict(follower.positions.stated),
            "metered": follower.outage.metered,
            "reduction": self._controller.reduction.stored(self._clock(), time.time()),
            "scada": dict(self.kept),
        }

    def _restore(self) -> None:
        stored = self.books.recorder.stored or {}
        self._recall(stored)
        self.kept.update(stored.get("scada", {}))
        unedited = stored.get("site_mode") == self._site.mode
        self._mode = self._mode or (stored["mode"] if unedited else self._site.mode)
        self._may_write |= self._mode == "auto"
        if self._mode == "auto" and stored.get("reduction"):
            self._controller.reduction.restore(stored["reduction"], self._clock(), time.time())

    def _recall(self, stored: Mapping[str, Any]) -> None:
        """What a new controller must know of the steppers and the switches."""
        follower = self._controller.follower
        self._controller.limiter.steppers.restore(self._clock())
        follower.outage.recall(stored.get("metered", ()))
        for line, closed in stored.get("stated", {}).items():
            with suppress(InputError):  # the line has left the model
                follower.state(line, closed)
