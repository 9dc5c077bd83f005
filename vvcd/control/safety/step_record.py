"""The steps of one stepper that are not vvcd's, and who moved it last. No limit depends on it."""

from collections.abc import Mapping
from typing import Any, Literal

from vvcd.control.budget import Budget
from vvcd.values import StepperReading

Mover = Literal["vvcd", "own_control", "hand"]


class StepRecord:
    def __init__(self) -> None:
        self.own = Budget(0, 0)  # only its windows are used
        self.own_total = 0  # since the process started
        self.moved_by: Mover | None = None
        self.moved_s = 0.0
        self._last: StepperReading | None = None

    def note(self, reading: StepperReading, at_s: float, is_ours: bool, most: int) -> None:
        """`is_ours` under vvcd's pulse or set voltage. Beyond `most`, a counter has jumped."""
        last, self._last = self._last, reading
        if not (last and (steps := _steps(last, reading, most))):
            return
        by_hand = reading.held or not reading.remote
        self.moved_by = "vvcd" if is_ours else "hand" if by_hand else "own_control"
        self.moved_s = at_s
        if not is_ours:
            self.own_total += steps
            for _ in range(steps):
                self.own.spend(at_s)

    def stored(self, now_s: float) -> dict[str, Any]:
        last = [round(now_s - self.moved_s), self.moved_by]
        return {"own_ages_s": self.own.stored(now_s), "last_move": last}

    def restore(self, stored: Mapping[str, Any], now_s: float) -> None:
        self.own.restore(stored.get("own_ages_s", ()), now_s)
        age_s, self.moved_by = stored.get("last_move", (0, None))
        self.moved_s = now_s - age_s


def _steps(last: StepperReading, now: StepperReading, most: int) -> int:
    """The counter may run a poll apart from the position, so it adds only steps there and back."""
    moved = abs((now.position or 0) - (last.position or 0))
    counted = 0 if last.operations is None else (now.operations or 0) - last.operations
    return moved + (2 * ((counted - moved) // 2) if moved < counted <= most else 0)
