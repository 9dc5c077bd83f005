"""Find each of the site's devices in the plant."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from vvcd.errors import suggest
from vvcd.site import Device, Meter, Site, label

from .equipment import Bank, Regulator
from .inverters import Inverters
from .points import MeterPoint, Point
from .sensors import Sensors
from .switches import Switches
from .wiring import METERED_CLASSES, Metering, activate, wire_meter


class Connector:
    """Fills `points`, by the devices' names. It refuses a site with all its faults at once."""

    def __init__(self, dss: Any, path: Path, site: Site) -> None:
        self._dss, self._path, self._site = dss, path, site
        self._problems: list[str] = []
        self.points: dict[str, Point] = {}

    def connect(
        self,
        inverters: Inverters,
        regulators: dict[str, Regulator],
        banks: dict[str, Bank],
        switches: Switches,
        error_pct: float,
        seed: int,
    ) -> Sensors:
        site, rows = self._site, {name: row for row, name in enumerate(inverters.names)}
        wired, steppers, meters = [], [], []
        for inverter in site.inverter:
            name = inverter.element_name
            what = "Generator" if name.startswith("generator.") else "PVSystem"
            if self._has(inverter, name, what, rows):
                self.points[inverter.name] = point = inverters.points[rows[name]]
                wired.append((point, rows[name], inverters.sensors[rows[name]]))
        for entries, what, known in (
            (site.tap_changer, "transformer with a RegControl", regulators),
            (site.capacitor, "capacitor", banks),
        ):
            for entry in entries:
                if self._has(entry, entry.element_name, what, known):
                    stepper = known[entry.element_name]
                    self.points[entry.name] = stepper.point
                    steppers.append((stepper.point, stepper.sensor))
        for switch in site.switch:
            line = switch.element_name.removeprefix("line.")
            if self._has(switch, line, "line", switches.names):
                self.points[switch.name] = switches.point(line)
        metered = self._metered() if site.meter else {}
        for meter in site.meter:
            if metering := self._find_meter(meter, metered):
                self.points[meter.name] = meter_point = MeterPoint()
                meters.append((meter_point, metering))
        site.refuse(self._problems)
        return Sensors(self._dss, wired, steppers, meters, error_pct, seed)

    def _metered(self) -> dict[str, None]:
        names = (name.lower() for name in self._dss.Circuit.AllElementNames())
        return dict.fromkeys(name for name in names if name.partition(".")[0] in METERED_CLASSES)

    def _find_meter(self, meter: Meter, known: Collection[str]) -> Metering | None:
        choices = (meter.element_name, *(f"{k}.{meter.element_name}" for k in METERED_CLASSES))
        name = next((name for name in choices if name in known), None)
        if name is None or not activate(self._dss, name).Enabled():
            self._lacks(meter, "line, transformer, reactor or source", known)
        elif meter.terminal > (terminals := self._dss.CktElement.NumTerminals()):
            self._problems.append(
                f"{label(meter)}: {name} has {terminals} terminals. Choose one of them."
            )
        else:
            return wire_meter(self._dss, name, meter.terminal)
        return None

    def _has(self, entry: Device, name: str, what: str, known: Collection[str]) -> bool:
        if name not in known:
            self._lacks(entry, what, known)
        return name in known

    def _lacks(self, entry: Device, what: str, known: Collection[str]) -> None:
        name = entry.element_name
        self._problems.append(
            f'{label(entry)}: {self._path.name} has no {what} "{name}". {suggest(name, known)}'
        )
