"""Devices that share no code with vvcd: SunSpec's own model files, served from a bare socket."""

import asyncio
import json
import struct
from contextlib import asynccontextmanager
from functools import cache
from importlib.resources import files

from tests.field.bench import Bench, site_of
from vvcd.field.fleet import Fleet

SIGNED = {"int16": "h", "sunssf": "h", "pad": "h", "int32": "i"}


@cache
def definition(model, curves=0, size=0):
    """Its points in order. Those of repeated groups are named like "Crv2.Pt1.V"."""
    text = (files("sunspec2") / "models" / "json" / f"model_{model}.json").read_text()

    def points(group, prefix):
        yield from (point | {"name": prefix + point["name"]} for point in group["points"])
        for inner in group.get("groups", []):
            if "count" not in inner:
                yield from points(inner, f"{inner['name']}.")
            for n in range({"NPt": size, None: 0}.get(inner.get("count"), curves)):
                yield from points(inner, f"{prefix}{inner['name']}{n + 1}.")

    return list(points(json.loads(text)["group"], ""))


def words(point, value):
    size = point["size"]
    if point["type"] == "float32":
        data = struct.pack(">f", float("nan") if value is None else value)
    elif point["type"] == "string":
        data = (value or "").encode().ljust(2 * size, b"\0")
    elif value is None:
        data = b"\x80".ljust(2 * size, b"\0") if point["type"] in SIGNED else b"\xff" * 2 * size
    else:
        data = (value % 2 ** (16 * size)).to_bytes(2 * size)
    return struct.unpack(f">{size}H", data)


class Registers:
    """A device that stores what is written. `script(pdu)` may return a reply in its place."""

    def __init__(self, registers=None):
        self.registers = dict(registers or {})
        self.written = []  # (function, address)
        self.script = lambda pdu: None

    def answer(self, pdu):
        if (reply := self.script(pdu)) is not None:
            return reply
        function, address, count = struct.unpack_from(">BHH", pdu)
        span = range(address, address + (1 if function in (5, 6) else count))
        if not all(at in self.registers for at in span):
            return bytes([function | 0x80, 2])
        if function in (3, 4):
            return struct.pack(f">BB{count}H", function, 2 * count, *map(self.registers.get, span))
        values = struct.unpack(f">{count}H", pdu[6:]) if function == 16 else [count]
        self.registers.update(zip(span, values, strict=True))
        self.written.append((function, address))
        return pdu[:5]


class SunSpec(Registers):
    def __init__(self, *models, base=40000, tail=(0xFFFF, 0)):
        super().__init__({base: 0x5375, base + 1: 0x6E53})
        self.places, at = {}, base + 2
        for model, values in ((1, {"Mn": "Acme\x1b[2J", "Md": "One"}), *models):
            points = definition(model, values.get("NCrv", 0), values.get("NPt", 0))
            assert values.keys() <= {point["name"] for point in points}
            values = values | {"ID": model, "L": sum(point["size"] for point in points) - 2}
            for point in points:
                self.places[model, point["name"]] = at, point
                self.set(model, **{point["name"]: values.get(point["name"])})
                at += point["size"]
        self.end = at
        self.registers.update(enumerate(tail, at))

    def set(self, model, **values):
        for name, value in values.items():
            at, point = self.places[model, name]
            self.registers.update(enumerate(words(point, value), at))

    def get(self, model, name):
        at, point = self.places[model, name]
        data = b"".join(self.registers[at + n].to_bytes(2) for n in range(point["size"]))
        return int.from_bytes(data, signed=point["type"] in SIGNED)

    def written_names(self):
        names = {at: name for (_, name), (at, _) in self.places.items()}
        return [names[address] for _, address in self.written]


def old_inverter(measured=(), controls=(), **layout):
    """Three phases, 500 W, 10 kVA, +4.4 and -2.5 kvar."""
    values = {"PhVphA": 2301, "PhVphB": 2302, "PhVphC": 2303, "V_SF": -1, "St": 4}
    values |= {"W": 500, "W_SF": 0, "VAr": 100, "VAr_SF": 0}
    plate = {"WRtg": 800, "WRtg_SF": 1, "VARtg": 1000, "VARtg_SF": 1}
    plate |= {"VArRtgQ1": 440, "VArRtgQ4": -250, "VArRtg_SF": 1}
    immediate = {"Conn": 1, "WMaxLimPct": 1000, "VArMaxPct": 0, "VArPct_SF": -1}
    immediate |= {"VArPct_Mod": 0, "VArPct_Ena": 0, "VArPct_RvrtTms": 0, "VArPct_WinTms": 30}
    models = (103, values | dict(measured)), (120, plate), (123, immediate | dict(controls))
    return SunSpec(*models, **layout)


def new_inverter(controls=(), capacity=(), more=()):
    """One phase, 5 kW, 10 kVA, +4.4 and -2.5 kvar, with only the controls of IEEE 1547."""
    values = {"ACType": 0, "InvSt": 3, "LNV": 24012, "V_SF": -2}
    values |= {"W": 500, "W_SF": 1, "Var": -20, "Var_SF": 1}
    ratings = {"WMaxRtg": 800, "VAMaxRtg": 1000, "VarMaxInjRtg": 440, "VarMaxAbsRtg": 250}
    ratings |= {"W_SF": 1, "VA_SF": 1, "Var_SF": 1}
    fixed = {"VarSetEna": 0, "VarSetMod": 0, "VarSetPri": 1, "VarSetPct": 0, "VarSetPct_SF": -1}
    return SunSpec(
        (701, values), (702, ratings | dict(capacity)), (704, fixed | dict(controls)), *more
    )


class Wire:
    """A Modbus/TCP server. `handle(writer, head, pdu)` may be replaced to misbehave."""

    def __init__(self, device):
        self.device, self.requests, self.writers = device, [], []
        self.handle = self.reply
        self.on_connect = lambda: None

    def reply(self, writer, head, pdu, reply=None):
        reply = reply or self.device.answer(pdu)
        writer.write(head[:4] + (len(reply) + 1).to_bytes(2) + head[6:] + reply)

    async def serve(self, reader, writer):
        self.on_connect()
        self.writers.append(writer)
        try:
            while True:
                head = await reader.readexactly(7)
                pdu = await reader.readexactly(int.from_bytes(head[4:6]) - 1)
                self.requests.append(pdu)
                self.handle(writer, head, pdu)
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()


@asynccontextmanager
async def wired(device, **tables):
    """A bench whose fleet talks to `device` at every unit; by default it is inverter "pv"."""
    wire = Wire(device)
    server = await asyncio.start_server(wire.serve, "127.0.0.1", 0)
    port = server.sockets[0].getsockname()[1]
    bench = Bench(site_of(port, **(tables or {"inverter": [{"name": "pv"}]})))
    bench.fleet, bench.wire, bench.address = (
        Fleet(bench.site, bench.clock),
        wire,
        f"127.0.0.1:{port}",
    )
    try:
        yield bench
    finally:
        await bench.fleet.close()
        server.close()
        for writer in wire.writers:
            writer.close()
        await asyncio.sleep(0.01)


def regulator(held=True):
    """The generic regulator's map, at tap 3 and 121.37 V."""
    return Registers(enumerate([3, 12137, 0, 7, 0b011 | held << 2, 600 * held, 0]))
