"""A rack's devices as Modbus/TCP servers."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from ipaddress import ip_address

from vvcd.field.fleet import address_of
from vvcd.field.modbus.tcp import listening
from vvcd.site import label

from .gateway import Gateway
from .rack import Rack


@asynccontextmanager
async def serving(rack: Rack) -> AsyncIterator[None]:
    """One server for each host and port of the site. Groups are left to `vvcd group`."""
    site = rack.site
    firsts = {address_of(entry): entry for entry in reversed(site.devices)}
    site.refuse(
        [
            f'{label(entry)}: host "{entry.host}" is not a loopback address, and simulated '
            'devices listen on no other. Simulate a copy of the site with host = "127.0.0.1".'
            for (host, _), entry in firsts.items()
            if not _is_loopback(host)
        ]
    )
    for group in site.group:
        rack.device(group.name).dead = True
    async with AsyncExitStack() as stack:
        for address, entry in sorted(firsts.items()):
            who = f"{site.path}: {label(entry)}"
            await stack.enter_async_context(_serve(rack.gateways[address], *address, who))
        yield


def _serve(gateway: Gateway, host: str, port: int, who: str) -> AbstractAsyncContextManager[None]:
    async def answer(unit: int, pdu: bytes) -> bytes:
        reply, delay_s = gateway.carry(unit, pdu)
        if delay_s:
            await asyncio.sleep(delay_s)
        return reply

    return listening(host, port, answer, lambda _: not gateway.dead, who)


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return False
