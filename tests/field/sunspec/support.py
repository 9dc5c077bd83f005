"""One simulated inverter of each kind, with its owner's curve and ours."""

import pytest

from tests.field.bench import Bench, site_of
from vvcd.service.release import Patience, release_all, unsure_after
from vvcd.values import Curve
from vvcd_sim.devices.inverter import Build
from vvcd_sim.plant.points import InverterPoint

OWN = Curve((0.92, 0.98, 1.02, 1.08), (24, 0, 0, -24), 5)
OURS = Curve((0.93, 0.99, 1.03, 1.06), (20, -4, -4, -22), 10)
NEXT = Curve((0.93, 0.97, 1.01, 1.06), (20, 6, 6, -22), 10)
# The build, the owner's curve, and the site entry's keys.
KINDS = {
    "705": (Build(), OWN, {}),
    "705 off": (Build(), None, {}),
    "705 one mode": (Build(one_mode=True, timer="on_enable"), OWN, {}),
    "705 inverted": (Build(), OWN, {"invert_kvar_write": True, "invert_kvar_read": True}),
    "126 off": (Build(series=100), None, {}),
}
UNTIMED = {
    "705 untimed": (Build(timer="absent"), OWN, {"allow_no_timer": True}),
    "126 on": (Build(series=100), OWN, {"allow_no_timer": True}),
}


class Site(Bench):
    """One inverter, and a master that journals its owner's settings."""

    def __init__(self, build=None, own=OWN, entry=(), **point):
        sizes = 100, 80, 44, 25, 240, False, 60, 0, (243.0,)
        self.point = InverterPoint(*sizes, own_curve=own, **point)
        site = site_of(inverter=[{"name": "pv", **dict(entry)}])
        super().__init__(site, {"pv": build}, {"pv": self.point})
        self.pv = self.device("pv")
        self.found = self.settings()

    def settings(self):
        pv = self.pv
        if self.pv.volt_var is None:
            return []
        if pv.volt_var.at.model == 126:
            return [pv.get(126, n) for n in (2, 3, 4, 5)] + [pv.get(123, n) for n in (5, 7, 9, 22)]
        curve = [pv.get(705, n) for n in (2, 7, 8, 11, *range(15, 33))]
        return curve + [pv.get(704, n) for n in (2, *range(14, 20), 35, 37, 45, 46)]

    async def look(self, after_s=10):
        self.wait(after_s)
        return await self.read("pv")

    async def order(self, *command, **more):
        return await self.send("pv", *command, **more)

    async def tell(self, *command, **more):
        await self.do("pv", *command, **more)

    async def place(self, curve=OURS, **more):
        await self.look()
        await self.tell("curve", curve=curve, **more)
        reading = await self.look()
        await self.keep()
        return reading

    async def release(self):
        """As `vvcd release` does it. Gives what it names as perhaps still held."""

        async def pause(seconds):
            self.wait(seconds)

        return unsure_after(await release_all(self.books, Patience(45, pause)))

    def left_alone(self):
        return (self.point.curve, self.point.setpoint_kvar, self.point.limit_kw) == (None,) * 3

    def owner_writes(self, model, offset, *words):
        address = self.pv.address(model, offset).to_bytes(2) + len(words).to_bytes(2)
        data = b"".join(word.to_bytes(2) for word in words)
        assert self.pv.respond(b"\x10" + address + bytes([len(data)]) + data)[0] == 0x10

    def owner_adopts_another(self):
        self.owner_writes(705, 43, 9000, 1000, 9700, 0, 10300, 0, 11000, 0xFC18)
        self.owner_writes(705, 2, 1, 2)
        self.wait(2)
        return self.point.curve


def same(curve, wanted):
    numbers = [[*it.volts_pu, *it.kvar, it.response_s] for it in (curve, wanted)]
    return numbers[0] == pytest.approx(numbers[1], abs=0.01, rel=0.1 * (curve.response_s % 1 > 0))


def kinds(*tables):
    cases = {name: case for table in tables for name, case in table.items()}
    return pytest.mark.parametrize("kind", cases.values(), ids=cases)
