"""Spells of faults, each followed by a calm in which the feeder must recover."""

import time
import zlib
from functools import partial
from typing import get_args
from unittest.mock import patch

from tests.faults.small import DEVICES, INVERTERS, STEPPERS, TAPS
from tests.faults.witness import BrokenError
from tests.faults.world import POINTS, World
from vvcd_sim.devices import mapped
from vvcd_sim.devices.device import Fault, FaultKind
from vvcd_sim.devices.mapped import MOTOR_S
from vvcd_sim.plant.plant import STEP_S

FAULT_EVERY_S = 100
LATEST_S = 30  # a request that is held up arrives within this, or never
RECOVERED_S = 180  # in band, in control of every device, and with no alarm
RECOVER_WITHIN_S = 1500  # not counting the time for which a tap changer has no steps left
LONGEST_CALM_S = 3 * 3600
# The paper's method aims at the band's very edge, and looks only every five minutes.
SLACK_PU = {"adaptive": 1e-4, "shi-baran": 0.005}


class Storm:
    def __init__(self, seed, only=()):
        """`only` narrows the faults to those named."""
        self._only = [getattr(self, f"fault_{name}") for name in only]
        self.world = World(seed)
        self.random, self.witness = self.world.random, self.world.witness
        self._undoings = []  # when, and what
        self._noise = {}  # the share of requests that is spoilt, and whether only writes are
        self._restart_s = None
        self.digest = 0  # of every state of the plant
        for name in (*DEVICES, "cluster"):
            self.world.rack.device(name).interfere = partial(self._interfere, name)

    async def run(self, hours):
        world, start_s = self.world, time.time()
        end_s = world.now_s + hours * 3600
        with (
            patch("time.time", lambda: start_s + world.now_s + world.wall_step_s),
            patch.object(mapped, "MOTOR_S", MOTOR_S),
        ):
            while world.now_s < end_s:
                await self._rage(self.random.uniform(1200, 5400))
                await self._calm()
        return self.witness.counts

    async def _rage(self, seconds):
        faults = [getattr(self, name) for name in dir(self) if name.startswith("fault_")]
        faults += [self.fault_crash, self.fault_noise, self.fault_rogue] * 2
        faults = self._only or self.random.choices(faults, k=8)  # few, so that none hides the rest
        for _ in range(int(seconds // STEP_S)):
            if self.random.random() < STEP_S / FAULT_EVERY_S:
                self.witness.counts["faults"] += 1
                await self.random.choice(faults)()
            await self._step()

    async def _calm(self):
        world, witness = self.world, self.witness
        world.note("The faults end.")
        for _, undo in self._undoings:
            undo()
        self._undoings, world.doom, world.stall_s = [], None, 0
        if not world.running:
            world.restart()
        await world.set_mode("auto")
        began_s, well_s, free_s = world.now_s, 0, 0
        while well_s < RECOVERED_S:
            await self._step()
            alarms = world.cycle.status().alarms
            await self._clear_lock_outs()
            spent = {alarm.subject for alarm in alarms if alarm.kind == "budget_spent"}
            ills = [a.message for a in alarms if a.kind not in ("budget_spent", "out_of_band")]
            ills += self._ills()
            well_s = 0 if ills else well_s + STEP_S
            free_s += STEP_S * spent.isdisjoint(TAPS)
            in_time = free_s < RECOVER_WITHIN_S and world.now_s - began_s < LONGEST_CALM_S
            witness.check(in_time or not ills, "recovery", "; ".join(ills))
        witness.counts["recoveries"] += 1
        witness.suspects.clear()

    def _ills(self):
        world, control, state = self.world, self.world.site.control, self.world.plant.state
        excess_pu = max(state.v_max_pu - control.v_max_pu, control.v_min_pu - state.v_min_pu)
        if excess_pu > SLACK_PU[control.strategy]:
            yield f"out of band by {excess_pu:.4f} pu"
        yield from (f"{n} is not held" for n in STEPPERS if not world.plant.points[n].held)
        yield from (f"{n} is not set" for n in INVERTERS if world.rack.device(n).asked_kvar is None)

    async def _step(self):
        world = self.world
        if any(at_s <= world.now_s for at_s, _ in self._undoings):
            for at_s, undo in self._undoings:
                if at_s <= world.now_s:
                    undo()
            self._undoings = [each for each in self._undoings if each[0] > world.now_s]
        if world.running:
            self._restart_s = None
        elif self._restart_s is None:
            self._restart_s = world.now_s + self.random.choice((0, 0, 0, 0, 20, 60, 300, 1000))
        if self._restart_s is not None and world.now_s >= self._restart_s:
            world.note("The daemon starts.")
            world.restart()
        await world.step()
        self.digest = zlib.crc32(world.plant.state.voltages_pu.round(5).tobytes(), self.digest)

    def _interfere(self, name, pdu):
        world, random, writing = self.world, self.random, pdu[0] > 4
        share, writes_only = self._noise.get(name, (0, False))
        if share and (writing or not writes_only) and random.random() < share:
            kind, code = random.choice(get_args(FaultKind)), random.choice((2, 4, 5, 6, 10, 11))
            if writing and name in STEPPERS and kind in ("lost_request", "exception"):
                self.witness.suspects.add(name)  # a pulse may vanish, which looks like sticking
            if kind == "late_action" and writing:
                self.witness.suspects.add(name)
            return Fault(kind, code, random.uniform(1, LATEST_S - STEP_S))
        if not world.sending:
            self.witness.heard_s[name] = world.now_s
        return None

    def _for_a_while(self, text, undo):
        seconds = self.random.choice((10, 30, 120, 400, 1200))
        self.world.note(f"FAULT for {seconds} s: {text}")
        self._undoings.append((self.world.now_s + seconds, undo))

    def _spoil(self, names, key, value, sound=False, suspect=False):
        name = self.random.choice(names)
        device = self.world.rack.device(name)
        setattr(device, key, value)
        self._for_a_while(f"{name}.{key} = {value}", partial(setattr, device, key, sound))
        if suspect:
            self.witness.suspects.add(name)

    async def _clear_lock_outs(self):
        for name in list(self.world.cycle._controller.limiter.locked):
            if self.world.running:
                await self.world.clear(name)

    async def fault_noise(self):
        names = self.random.choice((DEVICES, STEPPERS, ["cluster"], self.random.sample(DEVICES, 2)))
        noise = self.random.choice(((0.05, False), (0.3, False), (0.5, True)))
        self._noise |= dict.fromkeys(names, noise)
        self._for_a_while(f"noise {noise} on {names}", self._noise.clear)

    async def fault_dead_device(self):
        self._spoil((*DEVICES, "cluster"), "dead", True)

    async def fault_dead_gateways(self):
        gateways = self.world.rack.gateways
        for address in self.random.sample(sorted(gateways), self.random.choice((1, 1, 2, 6))):
            gateways[address].dead = True
            self._for_a_while(f"{address} dead", partial(setattr, gateways[address], "dead", False))

    async def fault_restart(self):
        name = self.random.choice(("cluster", *INVERTERS))
        self.world.note(f"FAULT: {name} restarts")
        self.world.rack.device(name).restart()

    async def fault_frozen(self):
        self._spoil(INVERTERS, "frozen", True, suspect=True)
        self._spoil((*STEPPERS, "head", "cluster"), "frozen", True)

    async def fault_many_frozen(self):
        for name in self.random.sample(DEVICES, len(DEVICES) - self.random.choice((0, 1, 4))):
            self._spoil([name], "frozen", True, suspect=name in INVERTERS)

    async def fault_wrong_meter(self):
        self._spoil(DEVICES, "gain", self.random.choice((0, 0.5, 0.92, 0.97, 1.03, 1.08, 2)), 1)

    async def fault_stuck(self):
        self._spoil(STEPPERS, "stuck", True, suspect=True)

    async def fault_reversed(self):
        self._spoil(TAPS, "reversed", True, suspect=True)

    async def fault_runaway(self):
        name, steps = self.random.choice(TAPS), self.random.choice((-2, -1, 1, 2))
        self.world.note(f"FAULT: {name} moves by {steps}")
        self.witness.suspects.add(name)
        self.world.rack.device(name).move_unasked(steps)

    async def fault_slow_motor(self):
        self._for_a_while("slow motors", partial(setattr, mapped, "MOTOR_S", MOTOR_S))
        mapped.MOTOR_S = 20

    async def fault_local_switch(self):
        self._spoil((*STEPPERS, "near"), "local", True)

    async def fault_ignoring(self):
        self._spoil(INVERTERS, "ignores", True, suspect=True)

    async def fault_clock_step(self):
        self.world.wall_step_s += self.random.choice((-1, 1)) * 10 ** self.random.uniform(1, 7)

    async def fault_journal(self):
        journal = self.world.journal
        journal.failing = True
        self._for_a_while("the journal fails", partial(setattr, journal, "failing", False))

    async def fault_crash(self):
        point = self.random.choice(POINTS)
        self.world.doom = point, 0 if "step" in point else self.random.choice((0, 0, 1, 2, 9))

    async def fault_stall(self):
        self.world.stall_s = self.random.choice((70, 200, 900))

    async def fault_rogue(self):
        self.world.rogue_ways = ways = self.random.choice(((1,), (-1,), (-1, 1), (-1, 0, 0, 0, 1)))
        self._for_a_while(
            f"a rogue strategy {ways}", partial(setattr, self.world, "rogue_ways", ())
        )

    async def fault_operator(self):
        if self.world.running and self.random.random() < 0.7:
            await self.world.set_mode(self.random.choice(("off", "advisory", "auto", "auto")))
        elif self.world.running:
            await self._clear_lock_outs()


async def simulate(seed, hours, only=()):
    """The storm, run for at least `hours`. A broken invariant carries what led up to it."""
    storm = Storm(seed, only)
    try:
        await storm.run(hours)
    except BrokenError as error:
        replay = f"Replay: python -m tests.faults --seed {seed} --hours {hours:g}"
        error.add_note("\n".join([*storm.world.history, replay]))
        raise
    return storm
