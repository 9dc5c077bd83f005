"""Where a SunSpec inverter keeps each setting that vvcd may change."""

from collections.abc import Iterable
from typing import NamedTuple

from vvcd.controls import Settings
from vvcd.field.modbus.link import DEVICE_FAILURE, RefusedError
from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec import set_points
from vvcd.field.sunspec.curves import model126, model705
from vvcd.field.sunspec.curves.scales import Scales
from vvcd.field.sunspec.curves.store import Store
from vvcd.field.sunspec.points import TIME_LEFT, Page
from vvcd.field.sunspec.ratings import Ratings
from vvcd.field.sunspec.scan import Model
from vvcd.site import Inverter

NO_MODEL = "it has no volt-var model"
# The var modes, by the model and the point that switch each. The model that vvcd sends its curves
# to is the function "curve" instead.
MODES = {
    "power_factor": (704, "PFWInjEna"),
    "older_power_factor": (123, "OutPFSet_Ena"),
    "volt_var": (705, "Ena"),
    "older_volt_var": (126, "ModEna"),
    "charging_power_factor": (704, "PFWAbsEna"),
    "watt_var": (712, "Ena"),
}


class Place(NamedTuple):
    page: Page
    points: tuple[str, ...]


class Layout:
    def __init__(
        self,
        entry: Inverter,
        ratings: Ratings,
        pages: dict[int, Page],
        old_watts: Page,
        store: Store | str,
    ) -> None:
        """`store` is why there is none, if it is text."""
        self.entry, self.ratings, self.pages, self.old_watts = entry, ratings, pages, old_watts
        self.vars = set_points.find_vars(pages[704], pages[123], ratings)
        self.limit = set_points.find_limit(pages[704], old_watts, ratings)
        self.store = store if isinstance(store, Store) else None
        self.scales = Scales(self.store, ratings, entry.invert_kvar_write) if self.store else None
        self.why_no_store = store if isinstance(store, str) else ""
        self.places = {
            f"{function}.on": Place(pages[model], (point,))
            for function, (model, point) in MODES.items()
            if point in pages[model] and not (self.store and self.store.page is pages[model])
        }
        self.time_left = {}  # the point that shows it, by function
        for function, it in (("vars", self.vars), ("limit", self.limit), ("curve", self.store)):
            if it:
                self.places |= {f"{function}.{n}": Place(it.page, p) for n, p in it.points.items()}
                self.time_left[function] = TIME_LEFT if isinstance(it, Store) else it.time_left
        if self.store:
            self.places["curve.value"] = Place(self.store.page, ())
        self.shown = self._settings()  # the same object, for as long as the registers are the same

    def _settings(self) -> Settings:
        """Each setting whose main point is implemented, as last read."""
        shown = {
            setting: page.raw(points)
            for setting, (page, points) in self.places.items()
            if points and points[0] in page
        }
        if self.store and "curve.on" in shown:
            shown["curve.value"] = self.store.live()
        return shown

    def left_s(self, function: str) -> int | None:
        """None if it does not tell."""
        left_s: int | None = self.places[f"{function}.on"].page.get(self.time_left[function])
        return left_s

    async def read(self, settings: Iterable[str] | None = None) -> None:
        """Read the pages that have these settings, and the local switch. Or read them all."""
        pages = [*self.pages.values(), self.old_watts]
        if settings is not None:
            pages = [*(self.places[setting].page for setting in settings), self.pages[715]]
        for page in {id(page): page for page in pages}.values():
            if await page.read():
                self.shown = self._settings()


async def find_layout(
    unit: Unit, models: dict[int, Model], entry: Inverter, ratings: Ratings, lease_s: int
) -> Layout:
    """Find the controls afresh, and read them."""
    pages = {
        704: await Page.find(unit, models.get(704), set_points.CONTROLS, or_up_to="VarSetPct_SF"),
        123: await Page.find(unit, models.get(123), set_points.IMMEDIATE_VARS),
        712: await Page.find(unit, models.get(712), {"Ena": (2, "H")}),
        715: await Page.find(unit, models.get(715), {"LocRemCtl": (2, "H")}),
    }
    try:
        old_watts = await Page.find(unit, models.get(123), set_points.IMMEDIATE_WATTS)
    except RefusedError as error:  # some fail on these, and can be given vars all the same
        if error.code != DEVICE_FAILURE:
            raise
        old_watts = Page(unit, None, {})
    stores: list[Store | str] = []
    for number, switch, module in ((705, "Ena", model705), (126, "ModEna", model126)):
        pages[number] = await Page.find(unit, models.get(number), module.HEAD, switch)
        if number in models:
            stores.append(store := await module.find(unit, models[number], pages[number], lease_s))
            if isinstance(store, Store):
                pages[number] = store.page
    stores.sort(key=lambda store: 2 if isinstance(store, str) else bool(store.why_unfit))
    return Layout(entry, ratings, pages, old_watts, stores[0] if stores else NO_MODEL)
