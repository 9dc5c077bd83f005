"""Which of a day file's columns drive what."""

import re

from vvcd.errors import InputError
from vvcd.tables.sheet import Sheet, fold

from ..options import Picks
from .day import kind_of

_METERED = re.compile(r"load[_ ](kw|kvar)(\..+)?|load(\..+?)? ?[(\[](kw|kvar)[)\]]")
_FACTOR = re.compile(r"(load|pv)(?:(\..+)| ?[(\[].*[)\]])?")


def picked_columns(picks: Picks) -> dict[str, str]:
    """The headings that options name, by the plain format's name for each."""
    picked = {
        "load": picks.load_column,
        "load_kw": picks.load_kw_column,
        "load_kvar": picks.load_kvar_column,
        "pv": picks.pv_column,
    }
    return {kind: heading for kind, heading in picked.items() if heading}


def plain_name(heading: str, picks: Picks) -> str | None:
    """The plain format's name for a heading such as "PV", "Load (pu)" or "load.house [kW]"."""
    factor, metered = _FACTOR.fullmatch(fold(heading)), _METERED.fullmatch(fold(heading))
    made_a_share = factor and not factor[2] and picks.load_scale != 1  # "Load (kW)", scaled
    if metered and not made_a_share:
        return f"load_{metered[1] or metered[4]}{metered[2] or metered[3] or ''}"
    return factor[1] + (factor[2] or "") if factor else None


def find_columns(
    sheet: Sheet, picks: Picks, stamps: set[int | None], notes: list[str]
) -> dict[str, int]:
    named: dict[str, int] = {}
    for place, heading in enumerate(sheet.header):
        if (name := plain_name(heading, picks)) and named.setdefault(name, place) != place:
            raise InputError(f'{sheet.path}: two columns are named "{name}". Remove one.')
    picked = picked_columns(picks)
    columns = {name: i for name, i in named.items() if not _gives_way(name, named, picks)}
    for kind, heading in picked.items():
        columns[kind] = sheet.place_of(heading, f"--{kind.replace('_', '-')}-column")
    used = stamps | set(columns.values())
    spare = [f'"{name}"' for i, name in enumerate(sheet.header) if name and i not in used]
    listed = ", ".join(spare[:12]) + (", ..." if len(spare) > 12 else "")
    kinds, problems = set(map(kind_of, columns)), []
    if "pv" not in kinds:
        problems.append(f'{sheet.path}: no "pv" column. Give --pv-column and --pv-scale.')
    if no_load := not (kinds & {"load", "load_kw"} or picks.load):
        problems.append(
            f'{sheet.path}: no "load" column. Give --load-kw-column, or --load-column and '
            "--load-scale, or --load typical, or --load 0.6."
        )
    if no_load or (problems and spare):  # a feeder may have no PV
        raise InputError("\n".join(problems + [f"Its other columns: {listed}."] * bool(spare)))
    if spare and not (picked or picks.load):
        notes.append(f"{sheet.path}: columns not used: {listed}.")
    return columns


def _gives_way(name: str, named: dict[str, int], picks: Picks) -> bool:
    """Options go before headings, and a factor before the same load's kW."""
    kind = kind_of(name)
    if kind == "pv":
        return bool(picks.pv_column)
    if picks.load_column or (name == "load_kw" and picks.load is not None):
        return True
    if kind == "load":
        return picks.load is not None or bool(picks.load_kw_column)
    return kind == "load_kw" and name.replace("_kw", "", 1) in named
