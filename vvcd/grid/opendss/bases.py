"""Voltage bases for the buses that an OpenDSS file leaves without one."""

from math import sqrt
from typing import Any


def bus_bases_kv(dss: Any) -> list[float]:
    """Each bus's base voltage to ground, or 0."""
    bases = []
    for bus in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(bus)
        bases.append(dss.Bus.kVBase())
    return bases


def fill_voltage_bases(dss: Any) -> None:
    """Let OpenDSS choose the missing bases; those that the file gave stay as they are."""
    given = bus_bases_kv(dss)
    if all(given):
        return
    if not any(given):
        dss.Settings.VoltageBases(_rated_levels_kv(dss))
    dss.Text.Command("calcvoltagebases")
    for bus, before, after in zip(dss.Circuit.AllBusNames(), given, bus_bases_kv(dss), strict=True):
        if before and before != after:
            dss.Text.Command(f'setkvbase bus="{bus}" kvln={before}')


def _rated_levels_kv(dss: Any) -> list[float]:
    """The line-to-line ratings of sources and windings; the first stands for those within 2%."""
    ratings = [s.BasekV() * (sqrt(3) if s.Phases() == 1 else 1) for s in dss.Vsources]
    for transformer in dss.Transformers:
        nodes, single = dss.CktElement.NodeOrder(), dss.CktElement.NumPhases() == 1
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            ends = nodes[2 * winding : 2 * winding + 2]
            to_neutral = single and not all(1 <= node <= 3 for node in ends)
            ratings.append(transformer.kV() * (sqrt(3) if to_neutral else 1))
    levels: list[float] = []
    for kv in ratings:
        if all(abs(kv - level) > 0.02 * level for level in levels):
            levels.append(kv)
    return levels
