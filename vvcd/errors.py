"""The failures that a user is told about in one message, with no traceback."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches


class VvcdError(Exception):
    """A failure at run time. Commands exit 1."""


class InputError(VvcdError):
    """A mistake in a file or an option. The message names the place and the mend; exit 2."""


class StillHeldError(VvcdError):
    """A hand-back did not reach these devices. Each comes with the reason."""

    def __init__(self, unsure: Mapping[str, str], mend: str = "") -> None:
        alike: dict[str, list[str]] = {}
        for name, why in unsure.items():
            alike.setdefault(why, []).append(name if name.isprintable() else repr(name))
        lines = [f"{', '.join(names)}: {why}" for why, names in alike.items()]
        mend = mend or "Mend the cause, then run `vvcd release`."
        super().__init__("\n".join([*lines, f"These may still be held. {mend}"]))


class NoSolutionError(VvcdError):
    """The power flow did not converge."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The mend for an unknown name: its nearest neighbour, or else some of the names that exist."""
    names = list(known)
    if close := get_close_matches(word.lower(), names, n=1):
        return f'Did you mean "{close[0]}"?'
    if not names:
        return "There are none to choose from: remove it."
    return f"Choose from {', '.join(names[:8])}{', ...' if len(names) > 8 else '.'}"
