"""The site's local time, and the days on which `on_off_days` leaves the devices alone."""

import time
from collections.abc import Callable

from vvcd.control.budget import DAY_S

Calendar = Callable[[], float]  # seconds since 1970 began on the site's own clocks

OFF_DAY = "A planned off day, to measure the saving"


def local_s(unix_s: float) -> float:
    return unix_s + time.localtime(unix_s).tm_gmtoff


def local_calendar(speed: float = 1, clock: Callable[[], float] = time.time) -> Calendar:
    """From now on it runs at `speed`."""
    began_s = clock()
    return lambda: local_s(began_s + (clock() - began_s) * speed)


def is_off_day(calendar_s: float) -> bool:
    """Every other day. In any two weeks, each weekday is on once and off once."""
    return bool(calendar_s // DAY_S % 2)
