"""The running process: one control task, with the schedule and the servers around it."""

import asyncio
import time
from collections import deque
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from typing import Any

from vvcd.errors import InputError, StillHeldError, VvcdError
from vvcd.evidence.calendar import local_calendar
from vvcd.field.fleet import Fleet
from vvcd.service.binding import load_station
from vvcd.service.cycle import Cycle
from vvcd.service.events import Entry
from vvcd.service.home import Home
from vvcd.service.host.folders import folders_for
from vvcd.service.host.logs import log, log_events, logged_if_slow
from vvcd.service.host.notify import Notifier
from vvcd.service.host.signals import stop_on_signals
from vvcd.service.host.unit_user import refuse_root
from vvcd.service.journal import Journal
from vvcd.service.monitor.latest import Latest
from vvcd.service.monitor.metrics import Metrics
from vvcd.service.monitor.published import Published
from vvcd.service.monitor.web import WebServer
from vvcd.service.operator import orders
from vvcd.service.operator.orders import Order
from vvcd.service.operator.scada import Scada
from vvcd.service.recording.recording import Recording
from vvcd.service.release import (
    COMMAND_PATIENCE_S,
    LONGEST_S,
    Patience,
    stop_patience,
    unsure_after,
)
from vvcd.service.reloading import Edit, read_again
from vvcd.service.schedule import Schedule
from vvcd.site import Site
from vvcd.values import Event, Loop

MAX_SPEED = 10_000  # a 10 s poll is then a millisecond, the finest that the event loop times
IDLE_S = 1  # the control task goes round this often unwoken, which bounds a clock step's delay


async def run_daemon(site: Site, *, speed: float = 1.0, stop: asyncio.Event | None = None) -> None:
    """Control the site until `stop` is set, or with no `stop` until a signal. Then hand back.

    Whatever can be refused is refused before the first request to a device. A stop that may have
    left a device held raises StillHeldError.
    """
    if not 0 < speed <= MAX_SPEED:
        raise InputError(f"--speed {speed:g}: give a number above 0, up to {MAX_SPEED}.")

    def clock() -> float:
        return time.monotonic() * speed

    refuse_root(site.path)
    with logged_if_slow("Reading the feeder."):
        station = load_station(site)
    fleet = Fleet(site, clock)
    folders = folders_for(site.path, site.service)
    async with AsyncExitStack() as stack:
        home = await stack.enter_async_context(Home(folders))
        web = stack.enter_context(WebServer(site))
        journal = stack.enter_context(
            closing(Journal(folders.journal, site.service.journal_max_mb))
        )
        stack.push_async_callback(fleet.close)
        calendar = local_calendar(speed)
        cycle = Cycle(station, fleet, journal, clock, speed=speed, offload=True, calendar=calendar)
        recording = Recording(folders.state_dir, site.service.record_max_mb, speed, calendar)
        stack.callback(recording.close)
        control = ControlTask(site, cycle, journal, speed, recording, home)
        if control.scada:
            await stack.enter_async_context(control.scada.serving())
        await home.serve(control.answer)
        stack.enter_context(
            web.serving(lambda: control.published, control.metrics.text, recording.history.document)
        )
        log.info(
            f"Started. The status page is at http://{site.http.listen}/",
            site=site.name,
            mode=control.published.status.mode,
            devices=len(site.devices),
            journal=str(folders.journal),
        )
        await control.run(stop or stop_on_signals())


class ControlTask:
    """The one task that touches the cycle. Operators' requests take their turn between cycles."""

    published: Published  # replaced whole, so that other threads may read it

    def __init__(
        self,
        site: Site,
        cycle: Cycle,
        journal: Journal,
        speed: float,
        recording: Recording | None = None,
        home: Home | None = None,
    ) -> None:
        self._site, self._speed, self._recording = site, speed, recording
        self._cycle, self._journal, self._home = cycle, journal, home
        self._wake = asyncio.Event()
        self._requests: deque[tuple[Order | Edit, str, asyncio.Future[list[Event]]]] = deque()
        self._reloading = asyncio.Lock()
        self._stopping = False
        self._notifier = Notifier()
        self._latest = Latest()
        self._latest.recall(journal)
        self._cycle_at_s = time.monotonic()
        self._publish([])
        self.metrics = Metrics(lambda: self.published)
        self.scada = site.scada and Scada(site, lambda: self.published, self._submit, cycle.kept)
        self._kept = dict(cycle.kept)

    async def run(self, stop: asyncio.Event) -> None:
        control = self._site.control
        periods_s: dict[Loop, float] = {
            "poll": control.poll_s,
            "var": control.var_loop_s,
            "tap": control.tap_loop_s,
        }
        stopped = asyncio.create_task(stop.wait())
        stopped.add_done_callback(lambda _: self._wake.set())
        self._notifier.ready()
        try:
            with closing(Schedule(periods_s, self._speed, self._wake)) as schedule:
                while not stop.is_set():
                    await self._go_round(schedule)
        except Exception as error:
            log.exception("The control task failed.")
            raise VvcdError(f"vvcd stopped on an unexpected error: {error!r}") from error
        finally:
            stopped.cancel()
            await self._finish()

    async def answer(self, request: dict[str, Any], who: str) -> Any:
        """Serve the admin socket. Questions are answered at once, even during a slow cycle."""
        match request:
            case {"command": "status"}:
                return self.published.document()
            case {"command": "events"}:
                page = orders.parse_page(request)
                return await asyncio.to_thread(self._journal.page, *page)
        if isinstance(order := orders.parse(request), orders.Reload):
            async with self._reloading:  # the polls go on while the files are read
                edit = await asyncio.to_thread(read_again, self._cycle.loaded)
                events = await asyncio.shield(self._submit(edit, who))
        else:
            events = await asyncio.shield(self._submit(order, who))
        return {"events": events, "status": self.published.document()}

    async def _go_round(self, schedule: Schedule) -> None:
        self._wake.clear()
        if self._home and (alarm := await self._home.mend(bool(self._cycle.books.recorder.fault))):
            self._cycle.tell(alarm)
        await self._serve_requests()
        if self._kept != self._cycle.kept:
            self._kept, self._cycle.books.ledger.changed = dict(self._cycle.kept), True
        if due := schedule.take():
            began_s = time.monotonic()
            events = await self._cycle.run(due)
            self._cycle_at_s = time.monotonic()
            self.metrics.observe(due, self._cycle_at_s - began_s)
            self._publish(events)
        self.published = replace(self.published, progress_at_s=time.monotonic())
        self._notifier.alive()
        with suppress(TimeoutError):
            async with asyncio.timeout(min(IDLE_S, self._notifier.interval_s)):
                await self._wake.wait()

    def _submit(self, order: Order | Edit, who: str) -> "asyncio.Future[list[Event]]":
        """The one way in for every order, whoever gives it."""
        done: asyncio.Future[list[Event]] = asyncio.get_running_loop().create_future()
        if self._stopping:
            done.set_exception(VvcdError("The daemon is stopping, and hands every device back."))
        else:
            self._requests.append((order, who, done))
            self._wake.set()
        return done

    async def _serve_requests(self) -> None:
        for _ in range(len(self._requests)):
            order, who, done = self._requests[0]
            try:
                async with self._notifier.vouching(LONGEST_S):
                    patience = Patience(COMMAND_PATIENCE_S, self._pause)
                    events = await self._obey(order, who, patience)
            except VvcdError as error:
                done.set_exception(error)
            else:
                self._publish(events)
                done.set_result(events)
            self._requests.popleft()

    async def _obey(self, order: Order | Edit, who: str, patience: Patience) -> list[Event]:
        cycle = self._cycle
        match order:
            case orders.SetMode():
                return await cycle.set_mode(order.mode, patience, who)
            case orders.Clear():
                return await cycle.clear(order.device, who)
            case orders.StateSwitch():
                return await cycle.state_switch(order.name, order.closed, who)
            case orders.Release():
                return await cycle.release(patience, who)
            case orders.Tag():
                return await cycle.tag(order.device, order.note, patience, who)
            case orders.Untag():
                return await cycle.untag(order.device, who)
            case orders.Reduce():
                return await cycle.reduce(order.percent, order.for_s, who)
        assert isinstance(order, Edit)
        events = await cycle.reload(order, patience, who)
        polled = await cycle.run({"poll"})  # until then it has no status to publish
        if self.scada:
            self.scada.follow(order.new.station.site)
        self._publish(polled)
        return events

    async def _pause(self, seconds: int) -> None:
        self._publish([])  # the new mode shows, and the wait does not pass for a stall
        await asyncio.sleep(seconds)

    async def _finish(self) -> None:
        self._stopping = True
        self._notifier.stopping()
        for *_, done in self._requests:
            done.set_exception(VvcdError("The daemon stopped before it could do that."))
        log.info("Stopping, and handing back any device that is held.")
        async with self._notifier.vouching(LONGEST_S):
            events = await self._cycle.hand_back(stop_patience(self._notifier.supervised))
        log_events(events)
        log.info("Stopped.")
        if unsure := unsure_after(events):
            raise StillHeldError(unsure)

    def _publish(self, events: list[Event]) -> None:
        log_events(events)
        self._latest.add(Entry(time.time(), e.kind, e.message, e.data) for e in events)
        self.published = Published(
            status=self._cycle.status(),
            profile=self._cycle.profile(),
            latest=self._latest.entries,
            speed=self._speed,
            poll_s=self._site.control.poll_s,
            cycle_at_s=self._cycle_at_s,
            progress_at_s=time.monotonic(),
        )
        if self._recording:
            self._recording.add(self.published.status, self._cycle.view, events)
            self._cycle.suspect(self._recording.watch.suspects)
        self._notifier.status(self.published.status.summary)
