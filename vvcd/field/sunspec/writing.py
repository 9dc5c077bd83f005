"""Writing a SunSpec inverter's settings, and seeing that they read back."""

from collections.abc import Callable, Collection

from vvcd.controls import TIMER_SLACK_S, Raw, Settings, Write, function_of, is_decisive
from vvcd.field.driver import Clock
from vvcd.field.modbus.link import NotKeptError, RefusedError
from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec.layout import Layout

# A device may have these as read-only. vvcd does without them.
_OPTIONAL = "VarSetPri", "WinTms", "VArPct_WinTms", "CrvNam"


class Writer:
    def __init__(self, unit: Unit, layout: Layout, lease_s: int, clock: Clock) -> None:
        self._unit, self._layout, self._lease_s, self._clock = unit, layout, lease_s, clock
        self._needs_enable = False  # its timers restart only when their switch is written

    async def put(self, write: Write) -> None:
        """The pages must be fresh. They are so again once it returns, or raises NotKeptError."""
        function, started_s, values = write.starts_timer, self._clock(), write.values
        restoring = write.command.action in ("release", "restore")
        before = self._layout.shown
        changed = {setting: raw for setting, raw in values.items() if before.get(setting) != raw}
        unread: dict[str, Raw] = {}
        for setting, raw in changed.items():
            # No curve is chosen before it reads back, and no timer ends before what it guards.
            guarded = restoring and not is_decisive(setting) and any(map(is_decisive, unread))
            if unread and (guarded or setting == "curve.value"):
                await self._read_back(unread, write)
                unread = {}
            if setting == "curve.value" and function and "curve.timer" not in changed:
                await self._write_again("curve.timer", self._lease_s)
            unread[setting] = await self._put(setting, raw, restoring)
        if restoring:
            await self._end_timers(changed, {**before, **changed})
        else:
            await self._renew(function_of([*values][-1]), changed, bool(function))
        await self._read_back(unread, write)
        if function and "curve.value" not in changed and not await self._runs(function, started_s):
            raise NotKeptError("its reversion timer did not start", "no_timer")

    async def _put(self, setting: str, raw: Raw, restoring: bool) -> Raw:
        """Gives what must read back: None for a point that need not."""
        page, points = self._layout.places[setting]
        if store := setting == "curve.value" and self._layout.store:
            await page.write(*store.choice(raw))
            return ()
        kept = list(raw)
        unused = len(raw) > 1 and not raw[0] and not is_decisive(setting)  # a timer or a slot
        for i in reversed(range(len(points))):  # the main point last, as it may start a timer
            if raw[i] in (None, *page.raw([points[i]])):
                continue
            if (unused and i) if restoring else points[i].endswith(_OPTIONAL):
                kept[i] = None
            try:
                await page.write(points[i], raw[i])
            except RefusedError as error:
                if kept[i] is not None or not error.not_understood:
                    raise
        return tuple(kept)

    async def _write_again(self, setting: str, value: int) -> None:
        page, points = self._layout.places[setting]
        await page.write(points[0], value)

    async def _renew(self, function: str, changed: Settings, timed: bool) -> None:
        """Have what is already on take its new value, and restart its timer."""
        layout, switch, timer = self._layout, f"{function}.on", f"{function}.timer"
        if switch in changed:
            return
        # With no time left to show that less was enough, or with a curve yet to be adopted.
        fully = self._needs_enable or layout.left_s(function) is None or "curve.value" in changed
        if timed and not {timer, "curve.value"} & changed.keys() and (fully or function == "curve"):
            await self._write_again(timer, self._lease_s)
        elif timed and not changed:
            await self._write_again(f"{function}.value", layout.shown[f"{function}.value"][0])
        if fully and (timed or changed):
            await self._write_again(switch, 1)

    async def _end_timers(self, changed: Collection[str], now: Settings) -> None:
        """What stays on may go on with vvcd's value and timer until its switch is written."""
        for function in self._layout.time_left:
            switch = f"{function}.on"
            waits = f"{function}.value" in changed and self._layout.left_s(function) is None
            if (waits or f"{function}.timer" in changed) and now.get(switch) == (1,):
                await self._write_again(switch, 1)

    async def _runs(self, function: str, started_s: float) -> bool:
        def runs() -> bool:
            left_s = self._layout.left_s(function)
            least_s = self._lease_s - (self._clock() - started_s) - TIMER_SLACK_S
            return left_s is None or left_s >= least_s

        if runs() or await self._read_until([f"{function}.on"], runs):
            return True
        if self._needs_enable:
            return False
        self._needs_enable = True
        await self._renew(function, {}, timed=True)
        return await self._read_until([f"{function}.on"], runs)

    async def _read_back(self, values: Settings, write: Write) -> None:
        def differing() -> list[str]:
            shown = self._layout.shown
            return [
                setting
                for setting, raw in values.items()
                if any(
                    a not in (None, b) for a, b in zip(raw, shown.get(setting, raw), strict=False)
                )
            ]

        if not await self._read_until({*write.values, *write.expected}, lambda: not differing()):
            points = self._layout.places[differing()[0]].points
            raise NotKeptError(f"{', '.join(points)} does not read back")

    async def _read_until(self, settings: Collection[str], shows: Callable[[], bool]) -> bool:
        """A slow device gets the time to show a write."""
        await self._unit.read_back(lambda: self._layout.read(settings), lambda _: shows())
        return shows()
