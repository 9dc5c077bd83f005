"""The daemon's own cycle and drivers against the plant, in virtual time."""

import asyncio
from collections.abc import Iterable, Mapping
from math import inf
from pathlib import Path
from typing import NamedTuple

from vvcd.evidence.calendar import Calendar
from vvcd.field.fleet import Fleet
from vvcd.service.binding import load_station
from vvcd.service.cycle import Cycle
from vvcd.service.journal import Journal
from vvcd.site import Site
from vvcd.values import Event, Loop, Mode

from ..days.day import Day
from ..devices.inverter import Build
from ..devices.rack import Rack
from ..plant.plant import STEP_S, Plant
from ..plant.switches import Switching


class Reducing(NamedTuple):
    """An order for a voltage reduction."""

    time_s: float
    percent: float
    for_s: float


class Bench:
    """`time_s` is the next step's time since midnight; the first is `start_s - warm_up_s`.

    To put faults in the way, replace `connect`, `journal` or `calendar` and then `restart()`.
    """

    def __init__(
        self,
        site: Site,
        day: Day,
        *,
        plant_path: Path | None = None,
        meter_error_pct: float = 0,
        seed: int = 1,
        start_s: int = 0,
        warm_up_s: int = 0,
        journal: Journal | None = None,
        mode: Mode | None = "auto",
        builds: Mapping[str, Build] | None = None,
        step_s: int = STEP_S,
        switching: Iterable[Switching] = (),
        reductions: Iterable[Reducing] = (),
        volt_var: bool = False,
    ) -> None:
        self.site, self.station = site, load_station(site)
        self.time_s = start_s - warm_up_s
        self._origin_s = float(self.time_s)
        self.plant = Plant(
            plant_path or site.resolve(site.feeder),
            site,
            day,
            meter_error_pct=meter_error_pct,
            seed=seed,
            start_s=start_s,
            step_s=step_s,
            switching=switching,
            volt_var=volt_var,
        )
        self._orders = [it._replace(time_s=max(it.time_s, start_s)) for it in sorted(reductions)]
        self.rack = Rack(site, self.plant.points, self.clock, builds)
        self.connect = self.rack.connect
        self.journal = journal or Journal(None)
        self.calendar: Calendar | None = None
        self.restart(mode)

    def clock(self) -> float:
        return self.time_s - self._origin_s

    def crash(self) -> None:
        """The daemon dies without handing anything back. The plant and the devices go on."""
        self.running = False

    def restart(self, mode: Mode | None = "auto") -> None:
        """A new daemon, which knows only the journal. With no `mode` it takes the stored one."""
        self.fleet = Fleet(self.site, self.clock, self.connect)
        self.cycle = Cycle(
            self.station, self.fleet, self.journal, self.clock, mode=mode, calendar=self.calendar
        )
        control = self.site.control
        self._periods_s: dict[Loop, float] = {
            "poll": control.poll_s,
            "var": control.var_loop_s,
            "tap": control.tap_loop_s,
        }
        self._next_s = dict.fromkeys(self._periods_s, self.clock())
        self.running = True

    async def step(self) -> list[Event]:
        """Move the plant, then run the loops that are due. `plant.state` is what they read."""
        await asyncio.sleep(0)  # in-memory links never wait, and Ctrl-C needs a turn
        self.rack.tick()
        is_lowered = self.running and self.cycle.is_reducing
        self.plant.bands.floor_pu = self.site.control.emergency_v_min_pu if is_lowered else inf
        self.plant.step(self.time_s)
        try:
            due, events = self._due(), []
            while self._orders and self._orders[0].time_s <= self.time_s:
                events += await self.cycle.reduce(*self._orders.pop(0)[1:], who="the study")
            return events + (await self.cycle.run(due) if due and self.running else [])
        finally:
            self.time_s += self.plant.step_s

    async def run(self, seconds: float) -> list[Event]:
        steps = int(seconds // self.plant.step_s)
        return [event for _ in range(steps) for event in await self.step()]

    def _due(self) -> list[Loop]:
        due = [loop for loop, next_s in self._next_s.items() if next_s <= self.clock()]
        for loop in due:
            self._next_s[loop] += self._periods_s[loop]
        return due
