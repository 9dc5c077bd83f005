"""Spells of faults, each followed by a calm in which the feeder must recover."""

import time
import zlib
from math import inf
from unittest.mock import patch

from tests.faults.catalogue import Catalogue
from tests.faults.small import INVERTERS, STEPPERS, TAPS
from tests.faults.world import World
from vvcd_sim.devices import mapped
from vvcd_sim.devices.mapped import MOTOR_S
from vvcd_sim.plant.plant import STEP_S

FAULT_EVERY_S = 100
RECOVERED_S = 180  # in band, in control of every device, and with no alarm
RECOVER_WITHIN_S = 1500  # not counting the time for which vvcd waits for a budget
LONGEST_CALM_S = 3 * 3600
# These outlast their cause.
LINGERING = "budget_spent", "curves_spent", "out_of_band", "no_room", "curve_refused"
# The paper's method looks only every five minutes.
SLACK_PU = {"adaptive": 1e-4, "shi-baran": 0.005}


class Storm:
    def __init__(self, seed, only=()):
        """`only` narrows the faults to those named."""
        self.world = World(seed)
        self.random, self.witness = self.world.random, self.world.witness
        self.faults = Catalogue(self.world)
        self._only = list(only)
        self._restart_s = None
        self.digest = 0  # of every state of the plant

    async def run(self, hours):
        world, start_s = self.world, time.time()
        end_s = world.now_s + hours * 3600
        with (
            patch("time.time", lambda: start_s + world.now_s + world.wall_step_s),
            patch("time.monotonic", lambda: world.now_s),
            patch.object(mapped, "MOTOR_S", MOTOR_S),
        ):
            while world.now_s < end_s:
                await self._rage(self.random.uniform(1200, 5400))
                await self._calm()
        return self.witness.counts

    async def _rage(self, seconds):
        kinds = [
            name.removeprefix("fault_") for name in dir(Catalogue) if name.startswith("fault_")
        ]
        kinds += ["crash", "noise", "rogue"] * 2
        kinds = self._only or self.random.choices(kinds, k=8)  # few, so that none hides the rest
        for _ in range(int(seconds // STEP_S)):
            if self.random.random() < STEP_S / FAULT_EVERY_S:
                self.witness.counts["faults"] += 1
                await getattr(self.faults, f"fault_{self.random.choice(kinds)}")()
            await self._step()

    async def _calm(self):
        world, witness = self.world, self.witness
        world.note("The faults end.")
        self.faults.end_due(inf)
        world.doom, world.stall_s = None, 0
        if world.written_site is not world.site:
            world.crash()
            world.written_site = world.site
        if not world.running:
            world.restart()
        await world.set_mode("auto")
        await world.reduce(0, 0)
        began_s, well_s, free_s = world.now_s, 0, 0
        # A stiff bus may go on showing what its meter froze at, and so never prove it sound.
        still = self._doubted_volts().items()
        while well_s < RECOVERED_S:
            await self._step()
            await self.faults.clear_lock_outs()
            for label in world.tagged():
                await world.untag(label)
            still &= self._doubted_volts().items()
            ills = list(self._ills({name for name, _ in still}))
            well_s = 0 if ills else well_s + STEP_S
            free_s += STEP_S * (not self._waits_for_a_budget())
            in_time = free_s < RECOVER_WITHIN_S and world.now_s - began_s < LONGEST_CALM_S
            witness.check(in_time or not ills, "recovery", "; ".join(ills))
        witness.recovered()

    def _waits_for_a_budget(self):
        guards, now_s = self.world.controller.limiter.guards, self.world.clock()
        return not all(guards[name].may_resume(now_s) for name in TAPS)

    def _doubted_volts(self):
        if not (view := self.world.controller.view):
            return {}
        doubted = view.snapshot.doubted.keys() & self.witness.bad_meters & {"ltc"}
        return {name: view.snapshot.samples[name].reading.volts for name in doubted}

    def _ills(self, excused):
        world, control, state = self.world, self.world.site.control, self.world.plant.state
        controller, held = world.controller, self.witness.held()
        limiter = controller.limiter
        handed_back = limiter.ledger.inhibited("handed_back")
        # A capacitor that was handed back stays so until it has steps again, which may take a day.
        if "bank" in handed_back and not limiter.guards["bank"].may_resume(world.clock()):
            excused.add("bank")
        alarms = [alarm for alarm in controller.alarms.active if alarm.subject not in excused]
        alarms = [alarm for alarm in alarms if alarm.kind not in LINGERING]
        yield from (alarm.message for alarm in alarms if not self.witness.is_due(alarm))
        excess_pu = max(state.v_max_pu - control.v_max_pu, control.v_min_pu - state.v_min_pu)
        if excess_pu > SLACK_PU[control.strategy]:
            yield f"out of band by {excess_pu:.4f} pu"
        if world.cycle.is_reducing:
            yield "the voltage is still reduced"
        if controller.station.moved or controller.waiting:
            yield "it does not take the switches to be in their normal positions"
        yield from (
            f"{name} has no timer" for name in INVERTERS if self.witness.of[name].is_timerless
        )
        for name in ("near", "fara", "farc", "enda", "endb"):
            reading = controller.view.snapshot.samples[name].reading
            if reading and reading.why_no_curves and not reading.curve_refused:
                yield f"{name} gets no curves: {reading.why_no_curves}"
        ledger = limiter.ledger  # a set voltage with no timer shows nothing while it is the owner's
        held |= {
            name for name in TAPS if self.witness.of[name].is_timerless and ledger[name].leases
        }
        free = [name for name in (*STEPPERS, *INVERTERS) if name not in held | excused]
        yield from (f"{name} is not held" for name in free if not self._is_left_alone(name))

    def _is_left_alone(self, name):
        """An inverter that the strategy could have and does not want, or whose curves are spent."""
        controller = self.world.controller
        if name in STEPPERS or not (plan := controller.view.plan):
            return False
        spent = not controller.limiter.ledger[name].budget.left(self.world.clock())
        is_free = controller.view.authority.free[controller.station.inverters[name]]
        return spent or is_free or name in plan.left_alone

    async def _step(self):
        world = self.world
        self.faults.end_due(world.now_s)
        if world.running:
            self._restart_s = None
        elif self._restart_s is None:
            self._restart_s = world.now_s + self.random.choice((0, 0, 0, 0, 20, 60, 300, 1000))
        if self._restart_s is not None and world.now_s >= self._restart_s:
            world.note("The daemon starts.")
            world.restart()
        await world.step()
        self.digest = zlib.crc32(world.plant.state.voltages_pu.round(5).tobytes(), self.digest)


async def simulate(seed, hours, only=()):
    """The storm, run for at least `hours`. Whatever it raises carries what led up to it."""
    storm = Storm(seed, only)
    try:
        await storm.run(hours)
    except Exception as error:
        replay = f"Replay: python -m tests.faults --seed {seed} --hours {hours:g}"
        error.add_note("\n".join([*storm.world.history, " --only ".join([replay, *only])]))
        raise
    return storm
