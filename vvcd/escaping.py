"""Make values safe to hand out: strict JSON, and text that cannot steer a terminal."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any


def printable(text: str) -> str:
    """The text with each control or invisible character spelt out, such as \\x1b."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def jsonable(value: Any) -> Any:
    """Records become objects, and a number that JSON cannot hold becomes null."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return jsonable(vars(value))
    if hasattr(value, "_asdict"):
        return jsonable(value._asdict())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return jsonable(value.tolist()) if hasattr(value, "tolist") else str(value)


def to_json(value: Any) -> str:
    return json.dumps(jsonable(value), separators=(",", ":"))
