"""Every device of a site, simulated."""

from collections.abc import Mapping
from typing import Any

from vvcd import site as entries
from vvcd.field.driver import Clock
from vvcd.field.modbus.link import Link
from vvcd.field.profile import Profile, load_profiles
from vvcd.site import address_of

from ..plant.points import InverterPoint, MeterPoint, Point, StepperPoint, SwitchPoint
from .device import Device
from .gateway import Gateway, MemoryLink
from .group import HostedGroup
from .inverter import Build, SunSpecInverter
from .mapped import MappedMeter, MappedStepper, MappedSwitch
from .mapped_inverter import MappedInverter
from .sunspec import SunSpecMeter


class Rack:
    """`points` is by entry name. An inverter that `builds` does not name is of the 700 series."""

    def __init__(
        self,
        site: entries.Site,
        points: Mapping[str, Point],
        clock: Clock,
        builds: Mapping[str, Build] | None = None,
    ) -> None:
        self.site = site
        self.gateways: dict[tuple[str, int], Gateway] = {}
        self._clock = clock
        self._devices: dict[str, Device] = {}
        self._addresses = {entry.name: address_of(entry) for entry in (*site.devices, *site.group)}
        for address in self._addresses.values():
            self.gateways.setdefault(address, Gateway(clock))
        profiles = load_profiles(site)
        for entry in site.devices:
            build = (builds or {}).get(entry.name)
            device = _simulate(entry, profiles[entry.name], points[entry.name], clock, build)
            self._devices[entry.name] = self.gateway(entry.name).units[entry.unit] = device
        for group in site.group:
            hosted = HostedGroup(site, group, clock, self.connect)
            self._devices[group.name] = self.gateway(group.name).units[group.unit] = hosted

    def device(self, name: str) -> Any:
        """The simulated device or group of this name."""
        return self._devices[name]

    def gateway(self, name: str) -> Gateway:
        """The one that this device or group is behind."""
        return self.gateways[self._addresses[name]]

    def connect(self, host: str, port: int) -> Link:
        return MemoryLink(self.gateways[host, port])

    def tick(self) -> None:
        """Run the timers and motors up to the clock's time."""
        now_s = self._clock()
        for gateway in self.gateways.values():
            gateway.tick(now_s)
        for device in self._devices.values():
            device.tick(now_s)


def _simulate(
    entry: entries.Device, profile: Profile, point: Point, clock: Clock, build: Build | None
) -> Device:
    if isinstance(entry, entries.Inverter) and isinstance(point, InverterPoint):
        if profile.kind == "inverter":
            return MappedInverter(entry, profile, point, clock)
        return SunSpecInverter(entry, point, clock, build)
    if isinstance(entry, entries.Stepper) and isinstance(point, StepperPoint):
        return MappedStepper(entry, profile, point, clock)
    if isinstance(point, SwitchPoint):
        return MappedSwitch(profile, point, clock)
    assert isinstance(entry, entries.Meter) and isinstance(point, MeterPoint)
    if profile.kind == "sunspec":
        return SunSpecMeter(entry, point, clock)
    return MappedMeter(entry, profile, point, clock)
