"""The paper's slave controller: it drives a cluster of inverters on the master's orders."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from statistics import fmean

import numpy as np

from vvcd.control.capacity import Ratings, var_limits_kvar
from vvcd.control.groups import share_kvar
from vvcd.errors import InputError
from vvcd.field.driver import Clock
from vvcd.field.fleet import Fleet, address_of
from vvcd.field.group import registers
from vvcd.field.group.registers import GroupMap, Order, Result, Summary
from vvcd.field.modbus import link
from vvcd.field.modbus.registers import HOLDING, WRITE_REGISTERS, parse_request, refusal
from vvcd.field.modbus.tcp import TcpLink, listening
from vvcd.grid.model import Floats
from vvcd.service.host.logs import log, log_events
from vvcd.service.host.notify import Notifier
from vvcd.site import Group, Site, label
from vvcd.values import Command, Event, InverterReading, Outcome, Sample

POLLS_PER_MASTER_POLL = 2  # so that what the master reads is at most half a poll old
FRESH_POLLS = 3  # a member that has missed more of the master's polls gets no share
ORDER_SHARE = 0.75  # of the master's timeout: the rest is for the reply to reach it
RELEASE_WAIT_S = 30  # at shutdown, in real seconds


class GroupController:
    """The group without its socket. It sets vars only in answer to an order, and renews nothing,
    so no inverter stays held for longer than one lease after the master's last word.
    """

    def __init__(
        self,
        site: Site,
        group: Group,
        clock: Clock,
        connect: link.Connect = TcpLink,
        tell: Callable[[Sequence[Event]], None] = lambda _: None,
    ) -> None:
        registers.refuse_oversized(site)
        self._entries = {e.name: e for e in site.inverter if e.name in group.inverters}
        others: dict[str, list[object]] = {"tap_changer": [], "capacitor": [], "meter": []}
        own = site.model_copy(update=others | {"group": [], "inverter": [*self._entries.values()]})
        self._fleet = Fleet(own, clock, connect)
        self._group, self._control, self._clock, self._tell = group, site.control, clock, tell
        self._map = GroupMap(group.inverters)
        self._samples = dict.fromkeys(group.inverters, Sample(None, -math.inf, None))
        self._down: set[str] = set()
        self._leases_end_s: dict[str, float] = {}
        self._result = Result(0, [], [])

    async def poll(self, wait_s: float) -> None:
        self._samples = await self._fleet.poll(wait_s)
        down = {name for name, sample in self._samples.items() if sample.error}
        self._tell(
            [Event("alarm", f"{n}: {self._samples[n].error}.") for n in sorted(down - self._down)]
            + [Event("cleared", f"{name} answers.") for name in sorted(self._down - down)]
        )
        self._down = down

    async def expire(self, wait_s: float) -> None:
        """Release the members that the master has gone quiet about."""
        now_s = self._clock()
        ended = [name for name, end_s in self._leases_end_s.items() if now_s >= end_s]
        if ended := [name for name in ended if name not in self._down]:
            outcomes = await self._send([Command(name, "release") for name in ended], wait_s)
            if done := [o.command.device for o in outcomes if o.result == "done"]:
                text = f"The master went quiet: released {', '.join(done)}."
                self._tell([Event("command", text)])

    async def close(self) -> None:
        """Release every member that it holds, and hang up."""
        await self._send([Command(name, "release") for name in self._leases_end_s], RELEASE_WAIT_S)
        await self._fleet.close()

    async def answer(self, pdu: bytes) -> bytes:
        request = parse_request(pdu)
        if pdu[0] not in (HOLDING, WRITE_REGISTERS):
            return refusal(pdu, link.ILLEGAL_FUNCTION)
        if request is None:
            return refusal(pdu, link.ILLEGAL_VALUE)
        if request.function == HOLDING:
            data = self._registers(request.address, request.size)
            if len(data) != 2 * request.size:
                return refusal(pdu, link.ILLEGAL_ADDRESS)
            return bytes([HOLDING, len(data)]) + data
        if request.address != registers.ORDER_AT:
            return refusal(pdu, link.ILLEGAL_ADDRESS)
        if (order := self._map.unpack_order(request.data)) is None:
            return refusal(pdu, link.ILLEGAL_VALUE)
        await self._obey(order)
        return pdu[:5]

    def _registers(self, address: int, count: int) -> bytes:
        if address >= registers.MEMBERS_AT:
            first, skip = divmod(address - registers.MEMBERS_AT, registers.MEMBER_SIZE)
            names = self._map.members[first : first + count // registers.MEMBER_SIZE + 2]
            now_s = self._clock()
            data = b"".join(registers.pack_member(self._samples[name], now_s) for name in names)
        elif address >= registers.RESULT_AT:
            data, skip = self._map.pack_result(self._result), address - registers.RESULT_AT
        elif address + count <= registers.IDENTITY_SIZE:
            data, skip = self._map.identity, address
        else:
            data, skip = self._map.pack_summary(self._summary()), address
        return data[2 * skip : 2 * (skip + count)]

    def _fresh(self) -> dict[str, InverterReading]:
        oldest_s = self._clock() - FRESH_POLLS * self._control.poll_s
        return {
            name: sample.reading
            for name, sample in self._samples.items()
            if isinstance(sample.reading, InverterReading) and sample.at_s >= oldest_s
        }

    def _capacities(self, names: Sequence[str]) -> tuple[list[str], Floats, Floats]:
        """Those of these members that can take a share, and what each can inject and absorb."""
        fresh, able, rows = self._fresh(), [], []
        for name in names:
            it, entry = fresh.get(name), self._entries[name]
            if it and it.settable and (it.has_timer or entry.allow_no_timer):
                limit = it.rating_kva or max(it.inject_kvar or 0, it.absorb_kvar or 0)
                kva = limit if it.running and it.kw is not None else 0
                sizes = kva, it.inject_kvar or kva, it.absorb_kvar or kva
                able.append(name)
                rows.append((*sizes, entry.no_vars_below_kw, entry.full_vars_above_kw, it.kw or 0))
        *columns, output_kw = np.array(rows, dtype=float).reshape(-1, 6).T
        lowest, highest = var_limits_kvar(Ratings(*columns), output_kw)
        return able, highest, -lowest

    def _summary(self) -> Summary:
        readings = self._fresh().values()
        volts = [v for it in readings for v in it.volts if v]
        _, inject_kvar, absorb_kvar = self._capacities(self._map.members)
        return Summary(
            kw=sum(it.kw or 0 for it in readings),
            kvar=sum(it.kvar or 0 for it in readings),
            volts=fmean(volts) if volts else math.nan,
            inject_kvar=float(inject_kvar.sum()),
            absorb_kvar=float(absorb_kvar.sum()),
            setpoint_kvar=sum(it.setpoint_kvar or 0 for it in readings),
        )

    async def _obey(self, order: Order) -> None:
        able, inject_kvar, absorb_kvar = self._capacities(order.sharing)
        total_kvar = min(max(order.total_kvar, -absorb_kvar.sum()), inject_kvar.sum())
        shares = share_kvar(total_kvar, inject_kvar if total_kvar > 0 else absorb_kvar).tolist()
        commands = [Command(name, "vars", kvar) for name, kvar in zip(able, shares, strict=True)]
        commands += [Command(name, "release") for name in order.released]
        end_s = self._clock() + min(order.lease_s, self._control.lease_s)
        self._leases_end_s |= dict.fromkeys(able, end_s)
        outcomes = await self._send(commands, ORDER_SHARE * self._group.timeout_s)
        unable = sorted(set(order.sharing) - set(able))
        self._result = Result(
            order.number,
            done=[o.command.device for o in outcomes if o.result == "done"],
            failed=[o.command.device for o in outcomes if o.result == "failed"] + unable,
        )
        text = f"Shared {total_kvar:.1f} kvar among {len(able)}, released {len(order.released)}."
        if unable:
            text += f" Not read lately, not settable or without a timer: {', '.join(unable)}."
        self._tell([Event("command", text, {"asked_kvar": order.total_kvar})])

    async def _send(self, commands: list[Command], wait_s: float) -> list[Outcome]:
        ends_s = dict(self._leases_end_s)
        outcomes = await self._fleet.send(commands, wait_s)
        for (name, action, *_), result, detail in outcomes:
            if result != "done":
                self._tell([Event("outcome", f"{name}: {action} {result}: {detail}.")])
            elif action == "release" and self._leases_end_s.get(name) == ends_s.get(name):
                self._leases_end_s.pop(name, None)  # unless an order has come in meanwhile
        return outcomes


def _networks(site: Site, group: Group) -> list[IPv4Network | IPv6Network]:
    try:
        return [ip_network("127.0.0.1" if a == "localhost" else a, False) for a in group.allow]
    except ValueError as error:
        raise InputError(
            f"{site.path}: {label(group)}: allow: {error}. Write addresses such as "
            '"10.1.2.3" or "10.1.2.0/24", not host names.'
        ) from None


async def run_group(site: Site, group: Group, speed: float, stop: asyncio.Event) -> None:
    """Serve the master until `stop` is set, then release the members."""
    networks, notifier = _networks(site, group), Notifier()
    controller = GroupController(site, group, lambda: time.monotonic() * speed, tell=log_events)
    period_s = min(site.control.poll_s / POLLS_PER_MASTER_POLL / speed, notifier.interval_s)
    last_refused = ""

    def admit(peer: str) -> bool:
        nonlocal last_refused
        if any(ip_address(peer) in network for network in networks):
            return True
        if peer != last_refused:
            last_refused = peer
            log.warning(f'Refused a connection from {peer}, which is not in "allow".')
        return False

    async def answer(unit: int, pdu: bytes) -> bytes:
        return await controller.answer(pdu) if unit == group.unit else refusal(pdu, link.NO_PATH)

    try:
        async with listening(*address_of(group), answer, admit, f"{site.path}: {label(group)}"):
            log.info(f"Serving {len(group.inverters)} inverters at {group.host}:{group.port}.")
            notifier.ready()
            while not stop.is_set():
                next_s = time.monotonic() + period_s
                await controller.poll(max(period_s, min(group.timeout_s, notifier.interval_s)))
                await controller.expire(min(group.timeout_s, notifier.interval_s))
                notifier.alive()
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), max(next_s - time.monotonic(), 1e-3))
            notifier.stopping()
            log.info("Stopping, and releasing any inverter that is held.")
    finally:
        await controller.close()
