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
        columns = {f"load.{name}": day.column_for("load", name) for name in names_of(dss, "load")}
        for name in names_of(dss, "pvsystem"):
            columns[f"pvsystem.{name}"] = day.column_for("pv", name)
        shapes = {column: self._new_shape(column) for column in sorted(set(columns.values()))}
        for element, column in columns.items():
            activate(dss, element)
            dss.Properties.Value("duty", shapes[column])

    def go_to(self, time_s: float) -> None:
        self._factors[:] = self._day.at(time_s)

    def _new_shape(self, column: int) -> str:
        dss, name = self._dss, f"vvcd_day_{column}"
        dss(f"new loadshape.{name} npts=1 sinterval=1")
        dss.LoadShape.Name(name)
        ffi = dss.dss_ffi
        factor = ffi.cast("double *", self._factors[column:].ctypes.data)
        dss.dss_lib.LoadShapes_Set_Points(1, ffi.NULL, factor, ffi.NULL, True, False, 1)
        return name
