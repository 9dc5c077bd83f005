"""A small feeder with a tie, switched under the real cycle."""

from pathlib import Path

from tests.control.support import day_of, make_site
from vvcd.site import Switch
from vvcd_sim.study.bench import Bench

FEEDER = Path(__file__).with_name("feeder.dss")
STEADY = day_of((0, 0.8, 0.3), (7200, 0.85, 0.35))


def with_reports(site, *lines):
    entries = [
        Switch(name=f"{line}-rtu", element=line, profile="generic-switch", port=999, unit=unit)
        for unit, line in enumerate(lines, 1)
    ]
    return site.model_copy(update={"switch": entries})


class Switched(Bench):
    """`events` has all that it logged."""

    def __init__(self, folder, reported=(), day=STEADY, feeder=FEEDER, **options):
        self.events = []
        site = with_reports(make_site(folder, feeder), *reported)
        super().__init__(site, day, **{"meter_error_pct": 0.2} | options)

    async def step(self):
        self.events += (events := await super().step())
        return events

    @classmethod
    async def settled(cls, *arguments, **options):
        bench = cls(*arguments, **options)
        await bench.run(200)
        bench.events.clear()
        return bench

    async def operate(self, *orders, then_s=60):
        """Each order, such as "close tie", and then some time."""
        for order in orders:
            verb, line = order.split()
            self.plant.switch(line, verb == "close")
            await self.run(then_s)

    @property
    def moved(self):
        """The switches that are believed to be out of their normal position, and how known."""
        switches = self.cycle.status().switches
        return {s.name: s.known for s in switches if s.closed != s.normally_closed}

    @property
    def raised(self):
        return [event.data["alarm"] for event in self.events if event.kind == "alarm"]

    @property
    def alarms(self):
        return {alarm.kind: alarm.message for alarm in self.cycle.status().alarms}

    def held(self, name):
        return self.plant.points[name].held

    def position(self, name):
        return self.plant.points[name].position

    @property
    def error_pu(self):
        """Of the estimate's lowest and highest voltage."""
        seen, true = self.cycle.status().estimate, self.plant.state
        return max(abs(seen.lowest.pu - true.v_min_pu), abs(seen.highest.pu - true.v_max_pu))
