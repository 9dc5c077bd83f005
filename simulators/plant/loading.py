"""How heavily the lines and transformers are loaded, among those whose rating the feeder gives.

Reactors and AutoTrans elements are left out. So is a line in two cases where OpenDSS cannot tell a
rating of exactly 400 A from its default: `normamps=400 emergamps=...` straight after an unrated
`linecode`, and a code's 400 A on a line that then sets `switch` or an impedance of its own.
"""

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..days.day import Floats
from .wiring import activate, indices_of, names_of

DEFAULT_AMPS = 400  # OpenDSS's, for lines and line codes. Geometries and wires have none.
LARGE = 300  # lines and transformers: from about here the node voltages are the quicker way
OPEN_LINES = ("fuse", "recloser", "relay", "swtcontrol")  # without the plant's knowledge

Properties = dict[str, Any]  # those that were set, in the order in which they last were


class Loading(NamedTuple):
    pct: float  # the highest current at its first terminal, against its normal rating
    element: str


class Ratings:
    """OpenDSS works out every element's currents at once, which slows a large feeder by a fifth.

    There, an element whose admittance stays the same takes its currents from the node voltages.
    """

    def __init__(self, dss: Any, steppers: Iterable[str]) -> None:
        self._dss, self._circuit = dss, dss.to_dss_python().ActiveCircuit  # arrays, not lists
        names, rated = [name.lower() for name in self._circuit.PDElements.AllNames], {*_rated(dss)}
        self._places = np.flatnonzero([name in rated for name in names])
        self._names = [names[place] for place in self._places]
        self._tapped = sorted(rated & {name.lower() for name in steppers})
        self._at_once = len(names) < LARGE or any(names_of(dss, kind) for kind in OPEN_LINES)
        self.rewire()

    def rewire(self) -> None:
        """Call it once a line has been switched, and the circuit solved."""
        if self._at_once:
            return
        self._nodes: list[str] = self._dss.Circuit.YNodeOrder()
        self._phases: list[str] = []  # the element of each row
        values, columns, ends = [], [], [0]
        for name in self._names:
            element = activate(self._dss, name)
            if element.Enabled() and name not in self._tapped:
                nodes = list(element.NodeRef())
                admittance = self._circuit.ActiveCktElement.Yprim.view(complex)
                for row in admittance.reshape(len(nodes), -1).T[: element.NumPhases()]:
                    values += (100 * row / element.NormalAmps()).tolist()
                    columns += nodes
                    ends.append(len(columns))
                    self._phases.append(name)
        shape = len(self._phases), len(self._nodes) + 1
        self._pct_per_volt = csr_array((values, columns, ends), shape)[:, 1:]  # 0 is ground
        self.renumber()

    def renumber(self) -> None:
        if not self._at_once:
            self._order = indices_of(self._nodes, self._dss.Circuit.YNodeOrder())

    def worst(self) -> Loading | None:
        """In the last solution. None if nothing has a rating."""
        if not self._names:
            return None
        pct, names = self.read()
        return (
            Loading(float(pct[at := pct.argmax()]), names[at])
            if names
            else Loading(0, self._names[0])
        )

    def read(self) -> tuple[Floats, list[str]]:
        """Every loading, and its element. An element may come once for each phase."""
        if self._at_once:
            return self._circuit.PDElements.AllPctNorm()[self._places], self._names
        volts = np.append(self._circuit.YNodeVarray.view(complex), 0)[self._order]
        fixed = np.abs(self._pct_per_volt @ volts)
        pct = np.append(fixed, [self._pct_of(name) for name in self._tapped])
        return pct, self._phases + self._tapped

    def _pct_of(self, name: str) -> float:
        element = activate(self._dss, name)
        amps = element.CurrentsMagAng()[: 2 * element.NumPhases() : 2]
        return float(100 * max(amps) / element.NormalAmps())


def _rated(dss: Any) -> Iterator[str]:
    codes = _given(dss, "linecode")
    for name, line in _given(dss, "line").items():
        amps = line.get("NormAmps") or 0
        if amps > 0 and (amps != DEFAULT_AMPS or _was_given(line, codes)):
            yield f"line.{name}"
    codes = _given(dss, "xfmrcode")
    for name, transformer in _given(dss, "transformer").items():
        activate(dss, f"transformer.{name}")
        code = codes.get(dss.Properties.Value("xfmrcode"), {})
        if {"kVA", "NormHkVA"} & {*transformer, *code}:
            yield f"transformer.{name}"


def _was_given(line: Properties, codes: dict[str, Properties]) -> bool:
    """A line code sets three properties in a row on its line, even if it has only defaults."""
    copied = "Ratings NormAmps EmergAmps" in " ".join(line)
    code = codes.get(line.get("LineCode", ""), {})
    return not copied or "NormAmps" in code or "Geometry" in line or "Conductors" in line


def _given(dss: Any, kind: str) -> dict[str, Properties]:
    dss.Circuit.SetActiveClass(kind)
    return {each["Name"]: each for each in json.loads(dss.ActiveClass.ToJSON() or "[]")}
