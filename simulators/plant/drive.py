"""Let a day drive the circuit's loads and PV."""

from pathlib import Path
from typing import Any

from ..days.day import Day
from .wiring import activate, names_of


class Drive:
    """Gives each column a one-point shape that reads our array, so that a step edits nothing."""

    def __init__(self, dss: Any, feeder: Path, day: Day, start_s: float) -> None:
        self._dss, self._day, self._factors = dss, day, day.at(start_s).copy()
        day.check_names(feeder, dss.Loads.AllNames(), dss.PVsystems.AllNames())
        for name in day.kvar_by_kw:
            dss.Loads.Name(name)
            dss.Properties.Value("kvar", str(dss.Loads.kW()))
        columns = {}  # of the watts, and of the vars
        for name in names_of(dss, "load"):
            column = day.column_for("load", name)
            columns[f"load.{name}"] = column, day.places.get(f"kvar.{name}", column)
        for name in names_of(dss, "pvsystem"):
            columns[f"pvsystem.{name}"] = (day.column_for("pv", name),) * 2
        for name in names_of(dss, "generator"):
            if (element := f"generator.{name}") in day.places:
                columns[element] = (day.places[element],) * 2
        shapes = {pair: self._new_shape(*pair) for pair in sorted(set(columns.values()))}
        for element, pair in columns.items():
            activate(dss, element)
            dss.Properties.Value("duty", shapes[pair])

    def go_to(self, time_s: float) -> None:
        self._factors[:] = self._day.at(time_s)

    def _new_shape(self, *columns: int) -> str:
        dss, name = self._dss, "vvcd_day_{}_{}".format(*columns)
        dss(f"new loadshape.{name} npts=1 sinterval=1")
        dss.LoadShape.Name(name)
        ffi = dss.dss_ffi
        watts, var = (ffi.cast("double *", self._factors[i:].ctypes.data) for i in columns)
        dss.dss_lib.LoadShapes_Set_Points(1, ffi.NULL, watts, var, True, False, 1)
        return name
