"""The failures that a user is told about in one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class VvcdError(Exception):
    """A failure at run time. Commands exit 1."""


class InputError(VvcdError):
    """A mistake in a file or an option. The message names the place and the mend; exit 2."""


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
