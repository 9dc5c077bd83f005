"""An inverter's own var modes, which vvcd's commands displace."""

from itertools import compress

from vvcd.field.sunspec.points import Page
from vvcd.values import OwnerSettings

# Each mode's switch, by its model and point. Their order is in journals, so add only at the end.
POWER_FACTOR = (704, "PFWInjEna"), (123, "OutPFSet_Ena")
VOLT_VAR = (705, "Ena"), (126, "ModEna")
WHILE_CHARGING = 704, "PFWAbsEna"
SWITCHES = (*POWER_FACTOR, *VOLT_VAR, WHILE_CHARGING, (712, "Ena"))

Switch = tuple[int, str]


class Modes:
    def __init__(self) -> None:
        self.pages: dict[int, Page] = {}
        self.saved: OwnerSettings | None = None  # 1 for each switch that the owner has on
        self._on: OwnerSettings = ()  # now, and not by vvcd's doing
        self._owed = False  # vvcd has switched some off

    def _is_on(self, switch: Switch) -> bool:
        return bool(self.pages[switch[0]].get(switch[1], 0) & 1)

    def note(self, hidden: bool, ours: Switch | None) -> None:
        """While `hidden`, a mode that is off may be so because of vvcd."""
        self._on = tuple([int(switch != ours and self._is_on(switch)) for switch in SWITCHES])
        if not (hidden or self._owed):
            self.saved = self._on
        elif self.saved is not None:
            self.saved = tuple(map(max, self.saved, self._on))

    def guess(self, also: Switch | None) -> OwnerSettings:
        return tuple(on | (switch == also) for switch, on in zip(SWITCHES, self._on, strict=True))

    def owners(self, also: Switch | None = None) -> list[Switch]:
        """Those that the owner has on. `also` is one more, should they not be known."""
        saved = self.saved or self.guess(also)
        return list(compress(SWITCHES, saved))

    async def switch_off(self, but: Switch | None = None) -> None:
        for switch in SWITCHES:
            if switch != but and self._is_on(switch):
                self._owed = True
                await self.pages[switch[0]].write(switch[1], 0)

    async def restore(self) -> None:
        for model, name in self.owners():
            page = self.pages[model]
            if self._owed or not page.shows({name: 1}):
                await page.read()  # some switch it on again by themselves
            await page.insist({name: 1}, "its own var mode stays off")
        self._owed = False
