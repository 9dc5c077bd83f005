"""The SCADA points. The daemon itself is tried with mbpoll in `test_control_room.py`."""

import asyncio
import socket
import struct
import time
from dataclasses import replace
from typing import get_args

import pytest

from tests.control.support import day_of
from tests.faults.small import small_site
from tests.support import free_ports
from vvcd.field.modbus.tcp import MOST_CLIENTS
from vvcd.service.monitor.published import Published
from vvcd.service.operator import scada
from vvcd.service.operator.orders import Reduce, SetMode, Tag
from vvcd.service.operator.points import points_of
from vvcd.service.operator.scada import CYCLIC_WRITES, Scada
from vvcd.site import slot_clashes
from vvcd.values import AlarmKind
from vvcd_sim.study.bench import Bench

ALARMS = """out_of_band device_down bad_data model_mismatch locked_out budget_spent handed_back
local_switch no_var_control curve_refused no_room no_plan switched outage no_timer blind journal
state_lost other_master left_held moved_by_hand"""


class Room:
    """A server whose orders are only noted."""

    async def start(self, port=5020):
        table = {"listen": f"127.0.0.1:{port}", "writers": ["10.0.0.0/24"]}
        self.site = small_site(scada=table, ltc={"scada_slot": 0})
        self.bench = Bench(self.site, day_of((0, 0.5, 0.9)))
        await self.bench.run(30)
        now_s, cycle = time.monotonic(), self.bench.cycle
        self.published = Published(cycle.status(), cycle.profile(), (), 1, 10, now_s, now_s)
        self.orders, self.kept = [], {}
        self.restart()
        return self

    def restart(self):
        self.scada = Scada(self.site, lambda: self.published, self._submit, self.kept)

    def _submit(self, order, who):
        self.orders.append((order, who))
        (done := asyncio.get_running_loop().create_future()).set_result([])
        return done

    def show(self, **status):
        self.published = replace(self.published, status=replace(self.published.status, **status))

    async def read(self, address, code, function=4):
        request = struct.pack(">BHH", function, address, struct.calcsize(f">{code}") // 2)
        return struct.unpack(f">{code}", (await self.scada.answer(1, request, "10.9.9.9"))[2:])

    async def write(self, address, *values, peer="10.0.0.7"):
        """The exception's code, or 0."""
        request = struct.pack(
            f">BHHB{len(values)}H", 16, address, len(values), 2 * len(values), *values
        )
        reply = await self.scada.answer(1, request, peer)
        return reply[1] if reply[0] & 0x80 else 0


def numbers(site):
    return {(point.table, point.name): point.address for point in points_of(site)}


def test_no_point_changes_its_number():
    site = small_site()
    fewer = site.model_copy(update={"tap_changer": site.tap_changer[:0:-1], "capacitor": []})
    assert numbers(fewer).items() < numbers(site).items()
    renamed = numbers(small_site(vra={"name": "north", "element": "vra"}))
    assert renamed["holding", "north tag"] == numbers(site)["holding", "vra tag"] == 15600
    assert list(get_args(AlarmKind))[: len(ALARMS.split())] == ALARMS.split()
    [clash] = slot_clashes(small_site(vra={"scada_slot": 3}, bank={"scada_slot": 3}))
    assert 'capacitor "bank": tap_changer "vra" has the same' in clash


async def test_values_are_the_plants_and_are_unknown_once_old():
    room = await Room().start()
    state, ltc = room.bench.plant.state, room.bench.plant.points["ltc"]
    live = 3, 2, 0, 1e4 * state.v_min_pu, 1e4 * state.v_max_pu
    assert await room.read(0, "5H") == pytest.approx(live, abs=10, rel=0)
    assert await room.read(10, "ii") == pytest.approx((state.import_kw, state.import_kvar), abs=5)
    assert state.import_kw < 0 and await room.read(1000, "Hh") == (1, ltc.position)
    room.published = replace(room.published, cycle_at_s=time.monotonic() - 31)
    assert await room.read(0, "5H") == (3, 2, 65535, 65535, 65535)
    assert await room.read(10, "i") + await room.read(1000, "Hh") == (-(2**31), 65535, -32768)


async def test_a_write_that_is_refused_changes_nothing():
    room = await Room().start()
    assert await room.write(0, 1, peer="10.0.1.7") == 1
    assert [await room.write(*each) for each in ((2, 1), (0, 1, 0, 0), (1001, 1))] == [2] * 3
    assert [await room.write(*each) for each in ((0, 3), (0, 1, 101), (1000, 2))] == [3] * 3
    assert await room.write(0, 1, 50) == 3  # a reduction outside auto
    assert await room.scada.answer(1, bytes.fromhex("050000ff00"), "10.0.0.7") == b"\x85\x01"
    assert not room.orders
    assert await room.write(1, 25, peer="::ffff:10.0.0.7") == await room.write(1000, 1) == 0
    assert [order for order, _ in room.orders] == [
        Reduce(percent=2.5),
        Tag(device="ltc", note="set from SCADA"),
    ]


async def test_a_master_that_writes_on_a_schedule_undoes_nobodys_order(monkeypatch):
    room = await Room().start()
    await room.write(0, 2)
    room.show(mode="advisory")
    await room.write(0, 2)  # a dispatcher, once more
    assert room.orders == [(SetMode(mode="auto"), "SCADA at 10.0.0.7")]
    room.show(mode="auto")
    for _ in range(CYCLIC_WRITES):
        assert await room.write(0, 2) == await room.write(1000, 0) == 0
    ltc, *others = room.published.status.devices
    room.show(mode="advisory", devices=(replace(ltc, tag="a crew's"), *others))
    for _ in range(2):
        assert await room.write(0, 2) == await room.write(1000, 0) == 0
        room.restart()
    monkeypatch.setattr(scada, "CYCLIC_S", 0)
    await room.write(1000, 0)
    assert len(room.orders) == 1


async def test_off_is_obeyed_however_often_it_has_been_written():
    room = await Room().start()
    for _ in range(2 * CYCLIC_WRITES):
        await room.write(0, 0)
    assert len(room.orders) == 2 * CYCLIC_WRITES  # as each time somebody has put it back in auto


async def test_idle_and_deaf_clients_are_dropped_and_shut_nobody_out():
    room = await Room().start(port := free_ports(1))
    request = bytes.fromhex("0001 0000 0006 01 04 0000 007d")
    async with room.scada.serving(), asyncio.timeout(30):
        idle = [await asyncio.open_connection("127.0.0.1", port) for _ in range(MOST_CLIENTS)]
        deaf = socket.socket()  # on a narrow path, or the kernel would buffer megabytes for it
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)
        deaf.connect(("127.0.0.1", port))
        reader, writer = await asyncio.open_connection(sock=deaf, limit=4096)
        writer.write(request)
        assert len(await reader.readexactly(259)) and await idle[0][0].read() == b""
        with pytest.raises(ConnectionError):
            while True:
                writer.write(request * 50)
                await writer.drain()
                await asyncio.sleep(0)
        for _, each in idle:
            each.close()
