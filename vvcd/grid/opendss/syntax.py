"""The text of an OpenDSS script: its statements, their parameters, and the files that they name."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

Parameters = list[tuple[str, str]]  # names and values as written; a name may be empty

ENCLOSED = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*]|\{[^}]*}"""
_PARAMETER = re.compile(rf"(?:([^\s,=]+)\s*=\s*)?({ENCLOSED}|[^\s,=]+)")
_CODE = re.compile(r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^]]*]?|\{[^}]*}?|[^!/]|/(?!/))*+""")
_CONTINUATION = re.compile(r"~|(?:m|more)\s", re.IGNORECASE)


def statements(text: str, joins: re.Pattern[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines. One that `joins` matches comes with its continuation lines."""
    held: tuple[int, str] | None = None
    for number, line in _lines(text):
        if held and (more := _CONTINUATION.match(line)):
            held = held[0], f"{held[1]} {line[more.end() :]}"
            continue
        if held:
            yield held
        held = (number, line) if joins.match(line) else None
        if not held:
            yield number, line
    if held:
        yield held


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Without comments. As in OpenDSS, a block comment takes whole lines."""
    in_comment = False
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip(" \t\f\x1a\ufeff\xa0")
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
            continue
        if ("!" in line or "//" in line) and (code := _CODE.match(line)):
            line = code[0].rstrip()
        if line:
            yield number, line


def parameters(text: str) -> Parameters:
    return _PARAMETER.findall(text)


def named(given: Parameters, leading: tuple[str, ...], others: tuple[str, ...] = ()) -> Parameters:
    """With these properties' names in full. `leading` ones may be given by their order alone."""
    following = dict(zip(("", *leading), leading, strict=False))
    result, last = [], ""
    for name, value in given:
        full = expand(name.lower(), (*leading, *others)) if name else following.get(last)
        result.append((full or name, value))
        last = full or "?"
    return result


def written(given: Parameters) -> str:
    return " ".join(f"{name}={value}" if name else value for name, value in given)


def first_value(text: str) -> str:
    match = re.match(r"""(?:\w+\s*=\s*)?("[^"]*"|'[^']*'|\(.*\)|\[.*]|\{.*}|\S*)""", text)
    return match[1] if match else ""


def unquoted(value: str) -> str:
    return (value[1:-1] if value.startswith(tuple("\"'([{")) else value).strip()


def expand(word: str, names: Iterable[str]) -> str | None:
    """OpenDSS takes an abbreviation for the first name in its list that starts so."""
    return word if word in names else next((n for n in names if n.startswith(word)), None)


def locate(folder: Path, name: str) -> Path | None:
    """Find a path as Windows would. One from a drive is sought by its tail, from `folder`."""
    parts = Path(name.replace("\\", "/")).parts
    from_drive = bool(parts) and parts[0].endswith(":")
    for first in range(1, len(parts)) if from_drive else [0]:
        if path := _walk(folder, parts[first:]):
            return path
    return None


def _walk(path: Path, parts: tuple[str, ...]) -> Path | None:
    try:
        for part in parts:
            if (path / part).exists():
                path /= part
            else:
                path = min(entry for entry in path.iterdir() if entry.name.lower() == part.lower())
    except (OSError, ValueError):
        return None
    return path
