"""The master's side of a group controller, whose members then pass for ordinary inverters."""

import math
from collections.abc import Sequence

from vvcd.field.driver import Driver, Result
from vvcd.field.group import registers
from vvcd.field.group.registers import MEMBER_SIZE, GroupMap, Order
from vvcd.field.modbus.link import FieldError
from vvcd.field.modbus.registers import MAX_READ
from vvcd.field.modbus.unit import Unit
from vvcd.site import Group, label
from vvcd.values import Command, Sample

ROWS_PER_READ = MAX_READ // MEMBER_SIZE  # whole rows, so that none mixes two readings
MAX_KVAR = 1e9  # far beyond any inverter, and well within a float32


class GroupDriver(Driver[None]):
    def __init__(self, unit: Unit, entry: Group, lease_s: int) -> None:
        self.unit = unit
        self._label, self._lease_s = label(entry), lease_s
        self._map = GroupMap(entry.inverters)
        self._members = dict.fromkeys(entry.inverters, Sample(None, -math.inf, None))
        self._number = 0

    async def read(self, now_s: float) -> None:
        await self._recognise()
        names, table = self._map.members, b""
        for first in range(0, len(names), ROWS_PER_READ):
            rows = min(ROWS_PER_READ, len(names) - first)
            address = registers.MEMBERS_AT + first * MEMBER_SIZE
            table += await self.unit.read(address, rows * MEMBER_SIZE)
        self._members = dict(zip(names, registers.unpack_members(table, now_s), strict=True))

    async def _recognise(self) -> None:
        identity = await self.unit.read(registers.SUMMARY_AT, registers.IDENTITY_SIZE)
        if identity[:2] != self._map.identity[:2]:
            raise FieldError("what answers there is no `vvcd group` of this version")
        if identity != self._map.identity:
            raise FieldError("it lists other inverters: give both sides the same site file")

    def members(self, own: Sample) -> dict[str, Sample]:
        """Each member's sample, given the group's own."""
        if own.error is None:
            return self._members
        error = f"{self._label}: {own.error}"
        return {name: sample._replace(error=error) for name, sample in self._members.items()}

    async def order(self, commands: Sequence[Command], results: dict[Command, Result]) -> None:
        """Put the members' commands into one write, and fill in how each of them went."""
        latest: dict[str, Command] = {}
        for command in commands:
            if command.action not in ("vars", "release"):
                results[command] = "failed", f'this device takes no "{command.action}" command'
            elif not abs(command.value) < MAX_KVAR:
                results[command] = "failed", "the set point is not a number"
            else:
                latest[command.device] = command
        for command in commands:
            if latest.get(command.device, command) != command:
                results.setdefault(command, ("failed", "a later command took its place"))
        if not latest:
            return
        sharing = {name: c.value for name, c in latest.items() if c.action == "vars"}
        released = [name for name in latest if name not in sharing]
        self._number = self._number % 0xFFFF + 1
        order = Order(self._number, sum(sharing.values()), self._lease_s, [*sharing], released)
        await self._recognise()  # a wrong address may lead to a device that would take the write
        await self.unit.write(registers.ORDER_AT, self._map.pack_order(order))
        data = await self.unit.read(registers.RESULT_AT, self._map.result_size)
        result = self._map.unpack_result(data)
        if result.number != order.number:
            raise FieldError(f"{self._label} has taken another order since")
        for name, command in latest.items():
            if name in result.done:
                results[command] = "done", ""
            elif name in result.failed:
                results[command] = "failed", f"{self._label} could not command it: see its log"
            else:
                results[command] = "unknown", f"{self._label} got no clear answer: see its log"
