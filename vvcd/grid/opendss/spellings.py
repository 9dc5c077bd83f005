"""What older versions of OpenDSS, and the programs that export to it, write differently."""

import re

from vvcd.grid.opendss.syntax import Parameters, unquoted

# Version 8 had today's models under these names.
_SECOND_MODELS = re.compile(r"\b(pvsystem|storage|invcontrol|storagecontroller)2\.", re.IGNORECASE)
# Today's names for each old property. None is left of one that no longer does anything.
_RENAMED = {
    ("pvsystem", "kvarlimit"): ("kvarMax", "kvarMaxAbs"),
    ("pvsystem", "pctpmpp"): ("%Pmpp",),
    ("storage", "kvarlimit"): ("kvarMax", "kvarMaxAbs"),
    ("storagecontroller", "pftarget"): (),
    ("storagecontroller", "pfband"): (),
    ("storagecontroller", "%ratekvar"): (),
    ("storagecontroller", "storagelist"): ("ElementList",),
}
# Commands of other versions that only draw, label or publish, by how they start.
OTHER_COMMANDS = ("guids", "addmarker", "gis", "fncspublish", "helicspublish", "aggregateprofiles")
_CURRENT_LIMITED = "7"  # a Generator's model, left on the inverter that it was turned into


def with_todays_classes(line: str) -> str:
    return _SECOND_MODELS.sub(r"\1.", line)


def respelt(kind: str, name: str, value: str) -> Parameters | None:
    """Today's words for an old parameter of this class; None if it is not an old one."""
    name, plain = name.lower(), unquoted(value).lower()
    if (kind, name) in _RENAMED:
        return [(new, value) for new in _RENAMED[kind, name]]
    if kind == "invcontrol" and name.startswith("vv_"):
        return [("RefReactivePower", "VARMAX" if plain.startswith("varm") else "VARAVAL")]
    if kind in ("pvsystem", "storage") and name in ("mode", "model") and plain == _CURRENT_LIMITED:
        return [("Model", "1")]
    return None
