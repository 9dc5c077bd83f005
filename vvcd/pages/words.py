"""Counts and spans of time, as a sentence has them."""


def duration(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    if seconds < 600:
        return f"{seconds:.0f} s"
    parts = ((hours, "h"), (minutes, "min"))
    return " ".join(f"{count:,} {unit}" for count, unit in parts if count)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
