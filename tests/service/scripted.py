"""The real cycle and drivers on the small feeder, under a strategy that a test scripts."""

import numpy as np

from tests.control.support import alarms_of, day_of
from tests.faults.small import INVERTERS, MEMBERS, small_site
from vvcd.control.plan import Move, Plan
from vvcd.field.modbus.registers import WRITE_COIL
from vvcd.service.release import NO_WAITING
from vvcd_sim.study.bench import Bench

ECOTAP = {"profile": "mr-ecotap-vpd"}


class Scripted(Bench):
    """Its strategy asks for `targets` and `kvar`, and nothing else."""

    def __init__(self, site=None, **options):
        self.targets, self.kvar = {}, dict.fromkeys(INVERTERS, 0.0)
        super().__init__(site or small_site(), day_of((0, 0.4, 0.3), (7200, 0.45, 0.35)), **options)
        self.device = self.rack.device

    def restart(self, mode=None):
        super().restart(mode)
        self.cycle._controller._switching.strategy = self

    def decide(self, state, authority, due, now_s):
        target, kvar = state.point.positions.copy(), np.zeros(len(state.kw))
        for name, position in self.targets.items():
            target[self.station.steppers[name]] = position
        for name, value in self.kvar.items():
            kvar[self.station.inverters[name]] = value
        kvar[np.abs(kvar - authority.setpoint_kvar) < 1] = np.nan
        return Plan(kvar, Move(target, target != state.point.positions, "loss", False, now_s))

    def position(self, name):
        return self.plant.points[name].position

    def ask(self, name, steps):
        self.targets[name] = self.position(name) + steps
        return self.targets[name]

    def held(self):
        points = self.plant.points
        steppers = {entry.name for entry in self.site.steppers if points[entry.name].held}
        return steppers | {name for name in INVERTERS if self.device(name).asked_kvar is not None}

    async def release(self, patience=NO_WAITING):
        return await self.cycle.release(patience)

    def writes(self):
        entries = (*self.site.devices, *self.site.group)
        return sum(self.device(e.name).writes for e in entries if e.name not in MEMBERS)

    def alarmed(self, kind):
        return [alarm.subject for alarm in alarms_of(self, kind)]


async def in_control(site=None, **options):
    bench = Scripted(site, **options)
    await bench.run(90)
    return bench


def spoil_pulse(bench, fault):
    bench.device("ltc").interfere = lambda pdu: fault if pdu[0] == WRITE_COIL else None
