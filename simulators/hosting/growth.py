"""The solar that is added: one new plant, or more of the PV that is there.

The user's files stay as they are. A size is a short feeder file that includes the user's.
"""

from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, Self

import numpy as np

from vvcd.control.capacity import OBLIGED_VARS
from vvcd.errors import InputError
from vvcd.grid.model import Phasors
from vvcd.grid.network import Network
from vvcd.site import Inverter, Site, address_of

from ..days.day import Day, Floats
from ..plant.wiring import activate, names_of
from .connection import Connection, quoted

NAME = "new_plant"
_SIZES = ("pmpp", "kva", "kvarmax", "kvarmaxabs")  # of a PVSystem
_SITE_SIZES = ("no_vars_below_kw", "full_vars_above_kw", "rating_kw", "rating_kva", "rating_kvar")


@dataclass(frozen=True)
class NewPlant:
    """Its inverter keeps to IEEE 1547's category B, and is at unity power factor unless told."""

    connection: Connection
    kva_ratio: float  # the inverter's kVA for each kW
    entry: Inverter

    @classmethod
    def at(cls, connection: Connection, kva_ratio: float, site: Site, dss: Any) -> Self:
        """With a name and an address that neither the site nor the feeder has."""
        entries = [*site.devices, *site.group]
        names = {*dss.PVsystems.AllNames(), *(entry.name.lower() for entry in entries)}
        name = next(n for i in count() if (n := NAME + (f"_{i + 1}" if i else "")) not in names)
        ports = {address_of(entry)[1] for entry in entries}
        port = next(port for port in count(1) if port not in ports)
        entry = Inverter(name=name, port=port, line_to_line=connection.line_to_line)
        return cls(connection, kva_ratio, entry)

    @property
    def words(self) -> str:
        return f"a new plant at bus {self.connection.bus}"

    def commands(self, kw: float) -> list[str]:
        kva = self.kva_ratio * kw
        return [
            f"New PVSystem.{self.entry.name} {self.connection.properties} pmpp={kw:g} kva={kva:g} "
            f"kvarmax={OBLIGED_VARS * kva:g} kvarmaxabs={OBLIGED_VARS * kva:g} "
            "%cutin=0 %cutout=0 vminpu=0.7 vmaxpu=1.2"
        ]

    def inverters(self, site: Site, kw: float) -> list[Inverter]:
        return [*site.inverter, self.entry]

    def sun(self, day: Day) -> Floats:
        """At each of the day's rows, as a share of its kW."""
        if not {"pv", f"pv.{self.entry.name}"} & set(day.places):
            raise InputError(f'{day.name}: no column drives the new plant. Add one named "pv".')
        return day.values[:, day.column_for("pv", self.entry.name)].clip(0, 1)

    def current(self, network: Network, volts: Phasors) -> Phasors:
        return self.connection.current(volts)

    def details(self, kw: float) -> dict[str, Any]:
        return {"opendss": self.commands(kw)[0] if kw else None}


@dataclass(frozen=True)
class MorePV:
    """Every PV system grows by one factor, with its inverter."""

    sizes: dict[str, dict[str, float]]  # by name

    @classmethod
    def of(cls, dss: Any, feeder: Path) -> Self:
        sizes = {}
        for name in names_of(dss, "pvsystem"):
            activate(dss, f"pvsystem.{name}")
            sizes[name] = {key: float(dss.Properties.Value(key)) for key in _SIZES}
        if not any(each["pmpp"] for each in sizes.values()):
            raise InputError(f"{feeder}: it has no PV to scale. Give --bus for a new plant.")
        return cls(sizes)

    @property
    def words(self) -> str:
        return f"more of the {self.there_kw:,.0f} kW of PV that is there"

    @property
    def there_kw(self) -> float:
        return sum(each["pmpp"] for each in self.sizes.values())

    @property
    def kva_ratio(self) -> float:
        return sum(each["kva"] for each in self.sizes.values()) / self.there_kw

    def commands(self, kw: float) -> list[str]:
        commands = []
        for name, sizes in self.sizes.items():
            element = f"pvsystem.{name}"
            if name.startswith("generator."):  # it becomes PV only once the file has been read
                element, sizes = name, {"kw": sizes["pmpp"], "kva": sizes["kva"]}
            grown = (f"{key}={size * self._scale(kw):.8g}" for key, size in sizes.items())
            commands.append(f"Edit {quoted(element)} {' '.join(grown)}")
        return commands

    def inverters(self, site: Site, kw: float) -> list[Inverter]:
        def grown(entry: Inverter) -> dict[str, float]:
            return {k: size * self._scale(kw) for k in _SITE_SIZES if (size := getattr(entry, k))}

        return [entry.model_copy(update=grown(entry)) for entry in site.inverter]

    def sun(self, day: Day) -> Floats:
        columns = [day.column_for("pv", name) for name in self.sizes]
        kw = np.bincount(columns, [s["pmpp"] for s in self.sizes.values()], day.values.shape[1])
        return np.asarray(day.values.clip(0, 1) @ kw / self.there_kw)

    def current(self, network: Network, volts: Phasors) -> Phasors:
        legs, kw = network.feeder.legs.incidence, network.spread(network.peak_kw / self.there_kw)
        return np.asarray(np.conj(kw / np.where(kw, np.asarray(legs @ volts), 1)) @ legs)

    def details(self, kw: float) -> dict[str, Any]:
        return {"total_kw": round(self.there_kw + kw, 1), "scale": round(self._scale(kw), 4)}

    def _scale(self, kw: float) -> float:
        return 1 + kw / self.there_kw


Growth = NewPlant | MorePV


def grown_site(site: Site, growth: Growth, kw: float, folder: Path) -> Site:
    """With `kw` more solar, in the plant and in vvcd's model. Its feeder is written in `folder`."""
    feeder = site.resolve(site.feeder).absolute()
    lines = [f"Redirect {quoted(str(feeder))}", *growth.commands(kw)]
    (path := folder / feeder.name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return site.model_copy(update={"feeder": str(path), "inverter": growth.inverters(site, kw)})
