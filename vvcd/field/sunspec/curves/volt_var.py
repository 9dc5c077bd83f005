"""The life of vvcd's curve on one inverter: asked for, adopted, renewed, and taken back."""

import math
from typing import NamedTuple

from vvcd.field.driver import TIMER_SLACK_S, Clock
from vvcd.field.modbus.link import FieldError, RefusedError
from vvcd.field.sunspec.curves.scales import Scales
from vvcd.field.sunspec.curves.store import POINTS, Store, Stored
from vvcd.field.sunspec.leased import NO_TIMER
from vvcd.field.sunspec.points import ABSENT, VARS_FIRST, PretenceError
from vvcd.field.sunspec.ratings import Ratings
from vvcd.site import Inverter
from vvcd.values import Curve, OwnerSettings

ADOPT_S = 30  # an adoption takes a second or two; after this long it has failed
REST_S = 6 * 3600  # an inverter that refuses a curve gets none for this long
MOST_FAILURES = 3  # nor one that fails to adopt so many in a row, without saying so
NO_MODEL = "it has no volt-var model"


class _Request(NamedTuple):
    curve: Stored | None  # None if it is from before a crash, or no longer wanted
    before: Stored
    until_s: float
    stale: bool = False  # the refusal that it shows may be that of an earlier request


class VoltVar:
    """`note` follows each read of the store's page. Nothing here waits for an adoption."""

    def __init__(self, entry: Inverter, lease_s: int, clock: Clock) -> None:
        self._entry, self._lease_s, self._clock = entry, lease_s, clock
        self.store: Store | None = None
        self.saved: OwnerSettings | None = None
        self.curve: Curve | None = None  # vvcd's, once it has read back and while its lease lasts
        self.expires_s = math.inf
        self.held = self.ours = self.hides_owner = self.vars_first = False
        self._why_no_store = NO_MODEL
        self._request: _Request | None = None
        self._placed: Stored | None = None  # what vvcd's last request left in force
        self._leased = False  # and that was what it asked for
        self._owner_on = True
        self._returning_until_s = -math.inf  # while the owner's curve is being adopted
        self._failures, self._rests_until_s, self._why_resting = 0, -math.inf, ""
        self._timer_is_dead = self._renew_fully = self._has_looked = self._untidy = False

    def attach(self, store: Store | str, ratings: Ratings) -> None:
        """A store that was just read, or why there is none."""
        if isinstance(store, str):
            self.store, self._why_no_store = None, store
            return
        self.store, self._scales = store, Scales(store, ratings, self._entry.invert_kvar_write)
        if self.saved is not None and self.saved[:1] != store.switch[:1]:
            self.saved = None

    @property
    def adopting(self) -> bool:
        return bool(self._request and self._request.curve)

    @property
    def resting(self) -> bool:
        return self._clock() < self._rests_until_s

    def note(self, now_s: float) -> None:
        store = self.store
        if store is None:
            self.held = self.ours = self.hides_owner = False
            self.saved, self.curve, self._request, self.expires_s = (), None, None, math.inf
            return
        live = store.live()
        if self._request:
            self._judge(store, self._request, now_s)
        elif not self._has_looked and store.adopts_ours():  # asked for just before a crash
            self._request = _Request(None, live, now_s + ADOPT_S)
        self._has_looked = True
        placed = self._placed is not None and live.acts_like(self._placed)
        self._leased &= placed and store.enabled and now_s < self.expires_s
        if not (self._leased or self._request):
            self.expires_s = math.inf
        is_back = self._owner_on and self.saved and store.is_back(self.saved)
        unmarked = store.seems_ours() if self._placed is None else placed
        self.ours = store.is_marked() or self._leased or (unmarked and not is_back)
        busy = bool(self._request) or now_s < self._returning_until_s
        self.held = (self.ours and store.enabled) or busy
        self.hides_owner = self.ours or busy or store.has_lapsed()
        if not self.hides_owner:
            self.saved = store.shown(self.saved if self._untidy else None)
        self.curve = self._scales.decode(live) if self._leased else None
        self.vars_first = bool(store.puts_vars_first(live))

    def _judge(self, store: Store, request: _Request, now_s: float) -> None:
        live = store.live()
        adopted = request.curve is not None and live.acts_like(request.curve) and store.enabled
        changed = live != request.before
        refused = store.refused and not request.stale
        settled = refused or ((adopted or changed) and not store.adopting)
        if not (settled or (adopted and changed) or now_s >= request.until_s):
            return
        self._request = None
        if changed or adopted or not self._owner_on:
            self._placed, self._leased = live, adopted or (self._leased and not changed)
        if adopted:
            self._failures = 0
            self._timer_is_dead |= self._is_timed(store) and not self._timer_runs(store, 1)
        elif request.curve:
            self._failed(store.refused)

    def _failed(self, refused: bool) -> None:
        self._failures += 1
        if refused or self._failures >= MOST_FAILURES:
            silent = f"failed to adopt {self._failures} curves in a row"
            what = "refused a curve" if refused else silent
            self._why_resting = f"it {what}, and gets none for {REST_S // 3600} hours from then"
            self._rests_until_s = self._clock() + REST_S

    def _is_timed(self, store: Store) -> bool:
        return not store.why_no_timer(owner_on=False) and not self._timer_is_dead

    def _timer_runs(self, store: Store, least_s: float) -> bool:
        return store.on_our_timer and store.page.get("RvrtRem", math.inf) >= least_s

    def guess(self) -> tuple[OwnerSettings, bool]:
        return self.store.guess() if self.store and self.hides_owner else ((), False)

    def recall(self, saved: OwnerSettings, owner_on: bool) -> None:
        """After a crash. If they had it off, even the owner's curve runs by vvcd's doing."""
        self.saved, self._owner_on = saved, owner_on

    def _owners(self, store: Store) -> Stored:
        return store.owners(self.saved or store.guess()[0])

    def owners_curve(self) -> Curve | None:
        """On or not."""
        return self._scales.decode(self._owners(self.store)) if self.store else None

    @property
    def own_vars_first(self) -> bool | None:
        """What the owner's curve says, on or not. None without model 705."""
        return self.store.puts_vars_first(self._owners(self.store)) if self.store else None

    def why_not(self, owner_on: bool) -> str:
        store = self.store
        if self.resting:
            return self._why_resting
        if store is None:
            return self._why_no_store
        if unfit := store.why_unfit or self._scales.why_unfit:
            return unfit
        if store.page.get("NPt", 0) < POINTS:
            return f"its curves have fewer than {POINTS} points"
        if owner_on and not self._owners(store).points:
            return "its own curve cannot be read, and so could not be put back"
        if store.page.get("RvrtRem") and not (store.on_our_timer or self.hides_owner):
            return "its curve runs on the timer of another master"
        if self._entry.allow_no_timer:
            return ""
        untimed = "the timer of its curve does not run" * self._timer_is_dead
        if untimed := untimed or store.why_no_timer(owner_on):
            return f"{untimed}, and allow_no_timer is not set"
        return ""

    async def send(self, curve: Curve, vars_first: bool, owner_on: bool) -> None:
        store, saved, started_s = self.store, self.saved, self._clock()
        assert store and saved
        owners = store.owners(saved)
        priority = VARS_FIRST if vars_first or owners.priority == ABSENT else owners.priority
        wanted = self._scales.encode(curve, owners, priority)
        if self._request and self._request.curve == wanted:
            return None
        if self._request or (store.adopting and started_s < self._returning_until_s):
            raise FieldError("it is still adopting the curve before")
        if self._leased and store.live().acts_like(wanted):
            return await self.hold()
        self._untidy = True
        try:
            number = await store.prepare(wanted, saved, owner_on)
            await self._start_timer(store)
            self._owner_on, self._returning_until_s, self.held = owner_on, -math.inf, True
            self._extend(store, started_s)
            request = _Request(wanted, store.live(), started_s + ADOPT_S, stale=store.refused)
            await self._ask(store, number, request)
        except (PretenceError, RefusedError) as error:
            if isinstance(error, PretenceError) or error.not_understood:
                self._failed(refused=isinstance(error, RefusedError))
            raise
        return None

    async def _ask(self, store: Store, number: int, request: _Request) -> None:
        self._request = request
        try:
            await store.choose(number)
        except RefusedError as error:
            if error.not_understood:
                self._request = None
            raise
        await store.page.write(store.switch[1], 1)
        if request.stale:
            await store.page.read()
            self._request = request._replace(stale=store.refused)

    async def _start_timer(self, store: Store) -> None:
        if not store.why_no_timer(owner_on=False):
            await store.page.write("RvrtTms", self._lease_s)

    def _extend(self, store: Store, started_s: float) -> None:
        self.expires_s = started_s + self._lease_s if self._is_timed(store) else math.inf

    async def hold(self) -> None:
        store, started_s = self.store, self._clock()
        if not (store and (self._leased or self.adopting)):
            raise FieldError("no curve of vvcd's is in force")
        if self._is_timed(store):
            if not await self._restart_timer(store, started_s) and not self._renew_fully:
                self._renew_fully = True
                await self._restart_timer(store, started_s)
            self._timer_is_dead = self._leased and not self._restarted(store, started_s)
        if self._timer_is_dead and not self._entry.allow_no_timer:
            raise PretenceError(NO_TIMER)
        self._extend(store, started_s)

    async def _restart_timer(self, store: Store, started_s: float) -> bool:
        await self._start_timer(store)
        if self._renew_fully:
            await store.page.write(store.switch[1], 1)
        return await store.page.read_until(lambda: self._restarted(store, started_s))

    def _restarted(self, store: Store, started_s: float) -> bool:
        return self._timer_runs(store, self._lease_s - (self._clock() - started_s) - TIMER_SLACK_S)

    async def take_back(self, owner_on: bool) -> None:
        """Ask once for the owner's curve, and raise until it reads back."""
        store, saved = self.store, self.saved
        if not (store and saved and self.hides_owner):
            return
        self._leased, self.curve = False, None
        owner_on = owner_on and bool(store.owners(saved).points)
        if self.held and not owner_on:
            await store.page.insist({store.switch[1]: 0}, "keeps vvcd's curve on")
        if self._request:  # a second request now might be lost, or overtaken by the first
            self._request = self._request._replace(curve=None)
            raise StillAdoptingError
        if not store.is_back(saved):
            await self._return_owners(store, saved, owner_on)
        self._returning_until_s, self._placed, self._owner_on = -math.inf, None, True
        self.held = self.ours = False

    async def _return_owners(self, store: Store, saved: OwnerSettings, owner_on: bool) -> None:
        now_s = self._clock()
        asked, overdue = self._returning_until_s > -math.inf, now_s >= self._returning_until_s
        failed = asked and (overdue or store.refused)
        if failed and not owner_on:  # a curve that is switched off does no harm
            return
        if overdue:
            await store.bring_back(saved, owner_on)
            self._returning_until_s, self.held = now_s + ADOPT_S, True
        if not store.is_back(saved):
            raise (
                PretenceError("does not adopt its owner's curve") if failed else StillAdoptingError
            )

    async def tidy(self) -> None:
        if self.store and self.saved and not self.held:
            await self.store.tidy(self.saved)
            self._untidy = False


class StillAdoptingError(FieldError):
    def __init__(self) -> None:
        super().__init__("its owner's curve is still being adopted")
