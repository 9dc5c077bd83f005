"""The limits on one tap changer or capacitor, and the watch on how it answers its pulses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil, floor, inf
from typing import Any

from vvcd.control.budget import DAY_S, HOUR_S, Budget
from vvcd.control.ledger.inhibits import Reason, because
from vvcd.control.safety.step_record import StepRecord
from vvcd.grid.model import Stepper
from vvcd.site import Capacitor, TapChanger
from vvcd.values import StepperReading

BUSY_S = 600  # not ready for this long, beyond any discharge time, is a jammed drive
MOST_BY_HAND = 3  # polls in an hour that find it moved: a person is done by then, a runaway is not
# One that vvcd has not moved is handed back once its own voltage has been this far out of band for
# this long. It is not taken again while more than this share of its steps is spent.
STRANDED_PU, STRANDED_S, RESUME_SHARE = 0.01, 600, 0.9


@dataclass(frozen=True)
class Pulse:
    origin: int
    direction: int
    sent_s: float
    acknowledged: bool = False  # if not, it may arrive late
    excused: bool = False  # it need not show: a restart, an outage or a release came between


def tap_range(entry: TapChanger | Capacitor, stepper: Stepper) -> tuple[int, int]:
    """The site's limits, where it narrows the feeder's."""
    if isinstance(entry, Capacitor):
        return stepper.lowest, stepper.highest
    return (
        stepper.lowest if entry.tap_min is None else entry.tap_min,
        stepper.highest if entry.tap_max is None else entry.tap_max,
    )


class StepperGuard:
    def __init__(self, entry: TapChanger | Capacitor, stepper: Stepper, budget: Budget) -> None:
        self.entry = entry
        self._range = tap_range(entry, stepper)
        self._busy_limit_s = BUSY_S + (entry.discharge_s if isinstance(entry, Capacitor) else 0)
        self.pulse: Pulse | None = None  # sent, and not yet confirmed by position
        self.operations = 0  # confirmed since the process started
        self.record = StepRecord()
        self._has_own_control = stepper.automatic
        self.kept_off_until_s = -inf  # it stays where someone else has put it
        self._unasked_s: list[float] = []
        self._left_at: int | None = None  # where it was held when its switch went to local
        self._before_urgent: int | None = None  # and where it was when a reduction began
        self._counted: StepperReading | None = None  # the last reading, however long ago
        self._stranded_s = inf  # since when
        self.budget = budget
        self._moved_s, self._direction = -inf, 0  # the last movement, whoever caused it
        self._opened_s = -inf
        self._busy_s = inf  # since when it has not been ready under our lease
        self._last: StepperReading | None = None
        self._resting: StepperReading | None = None  # as it last stood still under our lease

    def observe(self, reading: StepperReading, at_s: float, leased: bool) -> Reason | None:
        """Follow a trusted reading taken at `at_s`. Returns the fault, if it shows one."""
        position, last, self._last = reading.position, self._last, reading
        assert position is not None
        self._counted = reading
        began_at = position if self._before_urgent is None else self._before_urgent
        self._before_urgent = began_at if self.budget.is_urgent else None
        if not reading.remote and self._resting:
            self._left_at = self._resting.position
        elif reading.remote and self._left_at is not None:
            if position != self._left_at:  # at its panel, on local
                self.kept_off_until_s = at_s + self.entry.keep_off_s
            self._left_at = None
        if last and last.position is not None and last.position != position:
            self._moved_s, self._direction = at_s, 1 if position > last.position else -1
        if not last or (last.position, last.operations) != (position, reading.operations):
            self._opened_s = at_s  # if it is open, then for all we know only just now
        held = reading.held and reading.remote
        resting, self._resting = self._resting, None
        self._busy_s = min(self._busy_s, at_s) if leased and held and not reading.ready else inf
        if self.pulse:
            return self._confirm(self.pulse, position, at_s, held)
        if not (leased and held):
            return None
        if resting and position != resting.position:
            fault = because("moved_unasked", origin=resting.position, position=position)
            return self._moved_by_another(fault, at_s)
        counted = resting.operations if resting else None
        if counted is not None and (reading.operations or 0) >= counted + 2:  # there and back
            return self._moved_by_another(because("counted_unasked"), at_s)
        if at_s - self._busy_s > self._busy_limit_s:
            return because("never_ready", seconds=self._busy_limit_s)
        self._resting = reading if reading.ready else resting
        return None

    def _moved_by_another(self, fault: Reason, at_s: float) -> Reason | None:
        """That is an order to keep off, unless it keeps happening."""
        self._resting, self.kept_off_until_s = self._last, at_s + self.entry.keep_off_s
        self._unasked_s = [*(each for each in self._unasked_s if at_s - each < HOUR_S), at_s]
        if len(self._unasked_s) <= MOST_BY_HAND:
            return None
        self._unasked_s, self.kept_off_until_s = [], -inf
        return fault

    def count_own_steps(self, reading: StepperReading, at_s: float) -> bool:
        """Before `observe`. Those under vvcd's set voltage are vvcd's. Gives whether any were."""
        if not (last := self._counted):
            return False
        moved = abs((reading.position or 0) - (last.position or 0))
        counted = 0 if last.operations is None else (reading.operations or 0) - last.operations
        steps = max(moved, counted * (counted <= self.budget.per_hour))  # more is a counter's jump
        for _ in range(steps):
            self.budget.spend(at_s)
        self.operations += steps
        return steps > 0

    def succeed(self, former: "StepperGuard") -> None:
        """After a reload."""
        self.operations, self._resting = former.operations, former._resting
        self.record = former.record
        self._left_at, self._before_urgent = former._left_at, former._before_urgent

    def lose_sight(self) -> None:
        """This poll gave no reading. With no counter, it could go and come back unseen."""
        if self._last and self._last.operations is None:
            self._last = None

    def _confirm(self, pulse: Pulse, position: int, at_s: float, held: bool) -> Reason | None:
        if at_s < pulse.sent_s or (position == pulse.origin and self.moving(at_s)):
            return None
        self.pulse = None
        if not pulse.acknowledged:
            self.budget.date(at_s)
        asked = pulse.origin + pulse.direction
        if position != pulse.origin:  # after a restart, no earlier reading shows that
            self._moved_s, self._direction = at_s, 1 if position > pulse.origin else -1
        if position == asked:
            self.operations += 1
            self._resting = self._last if held else None
        elif held and position != pulse.origin:
            return because("went_elsewhere", origin=pulse.origin, position=position, asked=asked)
        elif held and not pulse.excused:
            code = "stayed" if pulse.acknowledged else "stayed_silent"
            return because(code, position=position, seconds=self.entry.move_timeout_s)
        return None

    def moving(self, now_s: float) -> bool:
        """Its last pulse is unconfirmed, and may yet be."""
        return self.pulse is not None and now_s < self.pulse.sent_s + self.entry.move_timeout_s

    def is_stranded(self, excess_pu: float, now_s: float) -> bool:
        """To hold a device that vvcd does not move would keep its own control from helping."""
        self._stranded_s = min(self._stranded_s, now_s) if excess_pu > STRANDED_PU else inf
        since_s = max(self._stranded_s, self._moved_s)
        return self._has_own_control and now_s - since_s >= STRANDED_S

    def may_resume(self, now_s: float) -> bool:
        return self.budget.share_used(now_s) <= RESUME_SHARE

    def span(self, position: int, now_s: float) -> tuple[int, int]:
        """The positions that it may go to. One beyond its limits may still come back."""
        steps = self.budget.left(now_s)
        if self.pulse:  # the step under way is already counted
            position = self.pulse.origin + self.pulse.direction
        down = min(steps, max(position - self._range[0], 0))
        up = min(steps, max(self._range[1] - position, 0))
        if (before := self._before_urgent) is not None:  # it must be able to come back
            down = min(down, max((steps + position - before) // 2, position - before, 0))
            up = min(up, max((steps + before - position) // 2, before - position, 0))
        if isinstance(self.entry, Capacitor):
            up *= now_s - self._opened_s >= self.entry.discharge_s
        elif now_s - self._moved_s < self.entry.reverse_dwell_s:
            down, up = (0, up) if self._direction > 0 else (down, 0)
        return position - down, position + up

    def rested(self, now_s: float) -> bool:
        """It stands still under our lease, its last pulse is confirmed and its dwell is over."""
        sent_s = self.budget.spent_s[-1] if self.budget.spent_s else -inf
        still = self._resting is not None and self._last is not None and self._last.ready
        return still and not self.pulse and now_s - sent_s >= self.entry.dwell_s

    def intend(self, origin: int, direction: int, now_s: float) -> None:
        """A pulse counts from here on, so that the journal has it before the device does."""
        self.pulse = Pulse(origin, direction, now_s)
        self.budget.spend(now_s)

    def sent(self, now_s: float, acknowledged: bool) -> None:
        """Its clocks start only now."""
        assert self.pulse
        self.pulse = replace(self.pulse, sent_s=now_s, acknowledged=acknowledged)
        self.budget.date(now_s)

    def withdraw(self) -> None:
        """The pulse surely never reached the device."""
        self.pulse = None
        self.budget.refund()

    def forget(self) -> None:
        """It is released or has no supply, so only a step the wrong way is still a fault."""
        self._resting, self._busy_s, self._stranded_s = None, inf, inf
        self.kept_off_until_s = -inf
        if self.pulse and not self.pulse.excused:
            self.pulse = replace(self.pulse, excused=True)

    def stored(self, now_s: float) -> dict[str, Any]:
        return self.record.stored(now_s) | {
            "moved": [floor(min(now_s - self._moved_s, DAY_S)), self._direction],
            "pulse": [self.pulse.origin, self.pulse.direction] if self.pulse else None,
            "kept_off_s": ceil(max(self.kept_off_until_s - now_s, 0)),
            "unasked_ages_s": [floor(now_s - at_s) for at_s in self._unasked_s],
        }

    def restore(self, stored: Mapping[str, Any], now_s: float) -> None:
        self.record.restore(stored, now_s)
        age_s, self._direction = stored["moved"]
        self._moved_s = now_s - age_s
        self.kept_off_until_s = now_s + stored.get("kept_off_s", 0)
        self._unasked_s = [now_s - age_s for age_s in stored.get("unasked_ages_s", ())]
        if stored["pulse"]:
            origin, direction = stored["pulse"]
            self.pulse = Pulse(origin, direction, now_s, excused=True)
