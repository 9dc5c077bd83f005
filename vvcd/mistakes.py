"""The mistakes in a site file or a profile, in plain words."""

from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from vvcd.errors import suggest


def explain(path: Path, model: type[BaseModel], data: Any, error: ValidationError) -> str:
    """A validation error in the file's own terms: one line for each mistake, with its mend."""
    lines = []
    for mistake in error.errors()[:20]:
        *parents, key = mistake["loc"] or ("",)
        if isinstance(key, int) and isinstance(mistake["input"], dict):  # of an entry as a whole
            parents, key = [*parents, key], ""
        place: list[str] = []
        table, node = model, data
        for part in parents:
            node = node[int(part)] if isinstance(node, list) else node.get(part, {})
            if isinstance(part, int):
                name = node.get("name") if isinstance(node, dict) else None
                place[-1] += f' "{name}"' if name else f" number {part + 1}"
            else:
                place.append(part)
                table = _table_of(table, part)
        if mistake["type"] == "extra_forbidden":
            text = f'unknown key "{key}". {suggest(str(key), table.model_fields)}'
        elif mistake["type"] == "list_type" and isinstance(mistake["input"], dict):
            text = f"write [[{'.'.join([*place, str(key)])}]] with double brackets."
        elif mistake["type"] == "missing":
            text = f'"{key}" is missing. Add it.'
        else:
            what = mistake["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            value = "" if isinstance(mistake["input"], dict | list) else f" = {mistake['input']!r}"
            entry = f"number {key + 1}" if isinstance(key, int) else key
            text = f"{entry}{value}: {what}.".removeprefix(": ")
        lines.append(": ".join([str(path), *place, text]))
    return "\n".join(lines)


def _table_of(model: type[BaseModel], key: str) -> type[BaseModel]:
    field = model.model_fields.get(key)
    kinds = (field.annotation, *get_args(field.annotation)) if field else ()
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), model)
