"""Times and durations, as an operator types them."""

import re
import time
from contextlib import suppress
from datetime import date, datetime, timedelta
from datetime import time as time_of_day

from vvcd.errors import InputError
from vvcd.service.operator.orders import DEFAULT_REDUCTION_S, LONGEST_REDUCTION_S

_UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_PART = r"(\d{1,9}(?:\.\d+)?) *(s|m|h|d)(?:ec|econd|in|inute|r|our|ay)?s? *"


def _seconds_in(text: str) -> float | None:
    text = text.strip().lower()
    if not re.fullmatch(f"(?:{_PART})+", text):
        return None
    return sum(float(number) * _UNITS_S[unit] for number, unit in re.findall(_PART, text))


def reduction_s(text: str | None, option: str) -> float:
    """How long a voltage reduction is to last."""
    seconds = DEFAULT_REDUCTION_S if text is None else _seconds_in(text)
    if not (seconds and seconds <= LONGEST_REDUCTION_S):
        raise InputError(
            f'{option} "{text}" is no length of a reduction. Write it as 30m, 2h or 1h30m, up to '
            f"{LONGEST_REDUCTION_S // 3600}h."
        )
    return seconds


def unix_s(text: str, option: str, is_end: bool = False) -> float:
    """Local time, unless it has an offset. As an end, a date takes in all of its day."""
    typed, text = text, text.strip()
    if (ago_s := _seconds_in(text.removeprefix("-").removesuffix("ago"))) is not None:
        return time.time() - ago_s
    today = date.today()
    text = str({"today": today, "yesterday": today - timedelta(1)}.get(text.lower(), text))
    with suppress(ValueError, OverflowError):
        day = date.fromisoformat(text) + timedelta(is_end)
        return datetime.combine(day, time_of_day()).timestamp()
    with suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d?\d:\d\d(:\d\d)?", text):
            text = f"{today} {'0' * (text[1] == ':')}{text}"
        return datetime.fromisoformat(text).timestamp()
    raise InputError(
        f'{option} "{typed}" is no time. Write it as 14:30, 2026-03-01, "2026-03-01 14:30", or 2h '
        "for two hours ago."
    )


def period_s(since: str | None, until: str | None) -> tuple[float | None, float | None]:
    since_s = None if since is None else unix_s(since, "--since")
    until_s = None if until is None else unix_s(until, "--until", is_end=True)
    if since_s and until_s and until_s < since_s:
        raise InputError(f'--until "{until}" is before --since "{since}". Exchange them.')
    return since_s, until_s
