"""Loads that have an open conductor, which OpenDSS solves with memory that it has never set."""

from vvcd.grid.opendss.engine import Dss

_CONSTANT_IMPEDANCE, _WHOLE_MATRIX = 2, 2


def zero_open_loads(dss: Dss) -> None:
    """OpenDSS takes such a load for an impedance, but adds whatever current it last injected.

    So each is closed once as an impedance, which injects none.
    """
    element, opened = dss.CktElement, {}
    for load in dss.Loads:
        if element.IsOpen(1, 0):
            conductors = [n + 1 for n in range(element.NumConductors()) if element.IsOpen(1, n + 1)]
            opened[load.Name()] = load.Model(), conductors
            load.Model(_CONSTANT_IMPEDANCE)
            for conductor in conductors:
                element.Close(1, conductor)
    if opened:
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        dss.YMatrix.GetPCInjCurr()
    for name, (model, conductors) in opened.items():
        dss.Loads.Name(name)
        dss.Loads.Model(model)
        for conductor in conductors:
            element.Open(1, conductor)
