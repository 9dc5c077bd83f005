"""Solar that a file writes as a Generator or a negative Load."""

import re
from collections.abc import Iterable

from vvcd.grid.opendss.engine import Dss
from vvcd.grid.opendss.notes import Notes

_SOLAR_WORDS = re.compile(r"pv|solar|photo|irrad|(?<![a-z])sun(?![a-z])")
_CURRENT_LIMITED = 7  # the Generator model that OpenDSS offers for inverters
_CONSTANT_IMPEDANCE = 2
_SHAPES = ("daily", "yearly", "duty")
_DARK_HOURS = 3  # after midnight, no sun shines


def make_inverters(dss: Dss, elements: Iterable[str]) -> None:
    """Put a PVSystem called "generator.NAME" in the place of each Generator that is named so."""
    wanted = set(elements)
    for name in [f"generator.{each.Name()}" for each in dss.Generators]:
        if name in wanted:
            dss.Circuit.SetActiveElement(name)
            dss.Text.Command(f'new "pvsystem.{name}" {_as_inverter(dss)}')
            dss.Text.Command(f'disable "{name}"')


def _as_inverter(dss: Dss) -> str:
    value = dss.Properties.Value
    kw, kvar, model = float(value("kw")), float(value("kvar")), int(value("model"))
    kva = max(float(value("kva")), abs(complex(kw, kvar)))
    alike = ("phases", "bus1", "kv", "conn", "pf", "vminpu", "vmaxpu", "balanced", *_SHAPES)
    return (
        " ".join(f'{name}="{value(name)}"' for name in alike if value(name))
        + f" kva={kva} pmpp={kw} kvarmax={kva} kvarmaxabs={kva} %cutin=0 %cutout=0"
        + f" model={2 if model == _CONSTANT_IMPEDANCE else 1}"
        + f" limitcurrent={model == _CURRENT_LIMITED}"
    )


def point_out_solar(dss: Dss, notes: Notes) -> None:
    for generator in dss.Generators:
        name = f"generator.{generator.Name()}"
        if generator.Model() == _CURRENT_LIMITED or _is_solar(dss, name):
            notes.add(
                "solar generator",
                name,
                "it looks like PV, but a Generator is not driven by the sun: vvcd takes its "
                f'output as fixed, even at night. Add an [[inverter]] with element = "{name}".',
            )
    for load in dss.Loads:
        if load.kW() < 0:
            notes.add(
                "negative load",
                f"load.{load.Name()}",
                "a negative load looks like PV, but is not driven by the sun: it follows the "
                "other loads, even at night. If it is solar, write it as a PVSystem.",
            )


def _is_solar(dss: Dss, name: str) -> bool:
    """Of the active generator: it is called so, or has a shape that is or that is dark at night."""
    shapes = [shape for each in _SHAPES if (shape := dss.Properties.Value(each).lower())]
    return any(map(_SOLAR_WORDS.search, (name, *shapes))) or any(_is_dark(dss, s) for s in shapes)


def _is_dark(dss: Dss, shape: str) -> bool:
    dss.LoadShape.Name(shape)
    shares, interval_h = dss.LoadShape.PMult(), dss.LoadShape.HrInterval()
    night = max(int(_DARK_HOURS / interval_h), 1) if interval_h else 1
    return any(shares) and not any(shares[:night])
