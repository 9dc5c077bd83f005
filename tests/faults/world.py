"""The real cycle and drivers in virtual time, with a daemon that can die at any of its steps."""

from collections import deque
from math import inf
from random import Random

import numpy as np

from tests.faults.small import cloudy_day, small_site
from tests.faults.witness import Witness
from vvcd.control.plan import Move, Plan
from vvcd.service.journal import Journal, JournalError
from vvcd_sim.devices.inverter import Build
from vvcd_sim.plant.plant import STEP_S
from vvcd_sim.study.bench import Bench

POINTS = ("read", "intent", "stored", "write", "written", "step intent", "step stored", "pulsed")


class Death(BaseException):
    """As with SIGKILL, nothing more of the daemon runs."""


class LastingJournal(Journal):
    """It outlives each daemon, as a file would."""

    def __init__(self, world):
        super().__init__(None)
        self._world, self.failing = world, False

    def state(self):
        self._fail()
        return super().state()

    def record(self, events, state=None):
        stepping = any(e.kind == "command" and e.data["action"] == "step" for e in events)
        self._world.reach("intent", "step intent" if stepping else "")
        self._fail()
        super().record(events, state)
        self._world.witness.journalled(events)
        self._world.reach("stored", "step stored" if stepping else "")
        if any(event.kind == "command" for event in events):
            self._world.stall()

    def _fail(self):
        if self.failing:
            raise JournalError("The disk is full.")


class MortalLink:
    instant = True

    def __init__(self, link, world):
        self._link, self._world = link, world
        self.open, self.close = link.open, link.close

    @property
    def is_open(self):
        return self._link.is_open

    async def exchange(self, unit, request, timeout_s):
        world = self._world
        if request[0] <= 4:
            world.reach("read")
            return await self._link.exchange(unit, request, timeout_s)
        pulses = world.witness.counts["pulses"]
        world.reach("write")
        try:
            return await self._link.exchange(unit, request, timeout_s)
        finally:
            world.reach("written", "pulsed" if world.witness.counts["pulses"] > pulses else "")


class Rogue:
    """A strategy that at times asks for anything at all, as the limiter must hold for any."""

    def __init__(self, strategy, world):
        self._strategy, self._world = strategy, world

    def decide(self, state, authority, due, now_s):
        random, ways = self._world.random, self._world.rogue_ways
        if not ways:
            return self._strategy.decide(state, authority, due, now_s)
        kvar = np.array([random.uniform(-999, 999) for _ in state.kw])
        target = 99 * np.array([random.choice(ways) for _ in state.point.positions])
        return Plan(kvar, Move(target, target != 0, "loss", False, now_s))


class World(Bench):
    def __init__(self, seed):
        self.random = random = Random(seed)
        site = small_site(control={"strategy": "shi-baran" if seed % 4 == 3 else "adaptive"})
        self.history = deque(maxlen=60)
        self.modes, self.stored_modes = {"auto"}, {"auto"}  # as far as the operator can know
        self.doom = None  # the point at which the daemon dies, and after how many passes
        self.died_s = inf
        self.stall_s = 0
        self.rogue_ways = ()
        self.sending = False
        self.wall_step_s = 0
        super().__init__(
            site,
            cloudy_day(seed),
            start_s=random.randrange(8640) * STEP_S,
            journal=LastingJournal(self),
            builds={"middle": Build(series=100), "near": Build(local_switch=True)},
        )
        self.witness = Witness(self)
        self.connect = lambda host, port: MortalLink(self.rack.connect(host, port), self)
        self.restart()

    @property
    def now_s(self):
        return Bench.clock(self)

    def note(self, text):
        self.history.append(f"{self.now_s:9.0f}  {text}")

    def restart(self, mode=None):
        """After a reboot, so its monotonic clock has a new origin."""
        origin_s = self.random.randrange(-(10**6), 10**6)
        self.clock = lambda: self.now_s + origin_s
        super().restart(None)
        self.modes, self.died_s = set(self.stored_modes), inf
        controller, send = self.cycle._controller, self.fleet.send
        controller._pilot.strategy = Rogue(controller._pilot.strategy, self)

        async def watched_send(commands, wait_s):
            self.sending = True
            try:
                return await send(commands, wait_s)
            finally:
                self.sending = False
                self.witness.after_writes()

        self.fleet.send = watched_send

    def reach(self, *points):
        if self.doom and self.doom[0] in points:
            point, passes = self.doom
            self.doom = (point, passes - 1) if passes else None
            if not passes:
                self.note(f"The daemon dies at: {point}")
                self.witness.counts["crashes"] += 1
                self.crash()
                self.died_s = self.now_s
                raise Death

    def stall(self):
        """The world goes on while the daemon hangs between its intent and its writes."""
        steps, self.stall_s = self.stall_s // STEP_S, 0
        for _ in range(steps):
            self.time_s += STEP_S
            self._move_plant()

    async def step(self):
        self._move_plant()
        due = self._due()
        if self.running:
            await self._living(self.cycle.run(due))
        self.time_s += STEP_S

    async def set_mode(self, mode):
        self.modes.add(mode)
        self.stored_modes.add(mode)
        if await self._living(self.cycle.set_mode(mode)):
            self.modes = {mode}
            self.stored_modes = self.stored_modes if self.journal.failing else {mode}

    async def clear(self, name):
        async def clearing():
            return self.cycle.clear(name)

        self.witness.cleared(name)
        await self._living(clearing())

    def _move_plant(self):
        self.rack.tick()
        self.plant.step(self.time_s)
        self.witness.after_plant()

    async def _living(self, work):
        try:
            for event in await work:
                self.note(event.message)
        except Death:
            return False
        return True
