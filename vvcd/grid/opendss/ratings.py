"""The ratings that a feeder's file gives. One that is only OpenDSS's default is unknown."""

from vvcd.grid.opendss.engine import Dss, each_enabled

DEFAULT_AMPS, DEFAULT_KVA = 400, 1100  # OpenDSS's normamps and normhkva


def drop_default_amps(dss: Dss) -> None:
    """Call this on a new line code: on its lines, the default would look as if it were given."""
    if not _is_given(dss, "NormAmps"):
        dss.Text.Command("~ normamps=0")


def read_ratings(dss: Dss) -> dict[str, float]:
    """The amps that each phase may carry at the first terminal, by lower-case "class.name"."""
    amps = {}
    for line in dss.Lines:
        if (rating := line.NormAmps()) != DEFAULT_AMPS or _is_given(dss, "NormAmps"):
            amps[f"line.{line.Name()}"] = rating
    for transformer in dss.Transformers:
        rating, name = dss.CktElement.NormalAmps(), transformer.Name()
        if _has_kva(dss) or _code_has_kva(dss, transformer.XfmrCode()):
            amps[f"transformer.{name}"] = rating
    for name in each_enabled(dss, "autotrans"):
        if _has_kva(dss):  # OpenDSS's own amps are for the series winding's voltage
            kv, phases = (
                dss.Properties.Value("kvs").strip("[ ").split(",")[0],
                dss.CktElement.NumPhases(),
            )
            phase_kv = float(kv) / (3**0.5 if phases > 1 else 1)
            amps[name] = float(dss.Properties.Value("normhkva")) / phases / phase_kv
    return {name.lower(): rating for name, rating in amps.items() if rating > 0}


def _has_kva(dss: Dss) -> bool:
    is_default = float(dss.Properties.Value("normhkva")) == DEFAULT_KVA
    return not is_default or _is_given(dss, "kVA", "NormHkVA")


def _code_has_kva(dss: Dss, code: str) -> bool:
    if not code:
        return False
    dss.Circuit.SetActiveClass("xfmrcode")
    dss.ActiveClass.Name(code)
    return _has_kva(dss)


def _is_given(dss: Dss, *properties: str) -> bool:
    """Of the active element. Its JSON lists only what was set."""
    text = dss.Element.ToJSON()
    return any(f'"{name}":' in text for name in properties)
