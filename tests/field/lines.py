"""A fleet over devices that the test serves itself, with no simulator."""

import asyncio
from contextlib import asynccontextmanager

from tests.field.bench import LEASE_S, WAIT_S
from vvcd.field.fleet import Fleet
from vvcd.site import Site
from vvcd.values import Command


class Master:
    def __init__(self, line, curtail=False, **tables):
        """Every entry gets the keys of `line`, and a unit from 1."""
        units = iter(range(1, 256))
        tables = {
            kind: [{"unit": next(units), **line, **entry} for entry in entries]
            for kind, entries in tables.items()
        }
        control = {"lease_s": LEASE_S, "curtail": curtail}
        head = {"format": 1, "name": "line", "feeder": "none", "control": control}
        self.site, self.now_s = Site.model_validate(head | tables), 1000.0
        self.fleet = Fleet(self.site, lambda: self.now_s)

    async def crash(self):
        await self.fleet.close()
        self.fleet = Fleet(self.site, lambda: self.now_s)

    async def read(self, name):
        sample = (await self.fleet.poll(WAIT_S))[name]
        assert sample.error is None
        return sample.reading

    async def send(self, *command, **more):
        return (await self.fleet.send([Command(*command, **more)], WAIT_S))[0]

    async def do(self, *command, **more):
        outcome = await self.send(*command, **more)
        assert outcome.result == "done", outcome.detail


@asynccontextmanager
async def mastered(serve, line=(), **tables):
    """`serve` takes each connection's reader and writer."""
    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    master = Master({"port": server.sockets[0].getsockname()[1], **dict(line)}, **tables)
    try:
        yield master
    finally:
        await master.fleet.close()
        server.close()
        await asyncio.sleep(0.01)
