"""Identify and read one device that is in no site file yet. Nothing here can write."""

from contextlib import closing, suppress
from typing import Any, NamedTuple

from vvcd.errors import VvcdError
from vvcd.field.commission.diagnose import likely_cause, nonsense, read_once, volts_of
from vvcd.field.modbus.link import FieldError, RefusedError
from vvcd.field.modbus.tcp import TcpLink
from vvcd.field.modbus.unit import Unit
from vvcd.field.profile import Profile
from vvcd.field.sunspec.measurements import INVERTER_MODELS, METER_MODELS
from vvcd.field.sunspec.scan import identify, scan
from vvcd.site import Capacitor, Device, Inverter, Meter, Switch, TapChanger, kind_of
from vvcd.values import Reading

_ENTRIES: dict[str, type[Device]] = {
    "sunspec": Inverter,
    "meter": Meter,
    "switch": Switch,
    "tap_changer": TapChanger,
    "capacitor": Capacitor,
}


class Probed(NamedTuple):
    kind: str
    identity: dict[str, Any]  # what a SunSpec device says of itself
    reading: Reading  # as the device gives it, with no ratio applied
    warning: str | None


async def probe_device(target: Device, profile: Profile) -> Probed:
    """Raises VvcdError, with the likely cause, if it cannot be read."""
    entry = _ENTRIES[profile.kind](**target.model_dump())
    identity: dict[str, Any] = {}
    with closing(TcpLink(entry.host, entry.port)) as link:
        try:
            if profile.kind == "sunspec":
                identity = await _identify(Unit(link, entry, profile.link))
                models = set(identity["models"])
                if models & METER_MODELS.keys() and models.isdisjoint(INVERTER_MODELS):
                    entry = Meter(**target.model_dump())
            reading = await read_once(link, entry, profile)
            if isinstance(entry, Inverter) and not any(volts_of(reading)):
                between = entry.model_copy(update={"line_to_line": True})
                if any(volts_of(other := await read_once(link, between, profile))):
                    reading, identity["line_to_line"] = other, True
        except FieldError as error:
            cause = await likely_cause(link, entry, profile, error)
            raise VvcdError(f"{entry.name} unit {entry.unit}: {error}. {cause}".strip()) from None
        warning = None
        if odd := nonsense(reading, entry):
            warning = f"It reads as {odd}. {await likely_cause(link, entry, profile, None)}".strip()
    return Probed(kind_of(entry), identity, reading, warning)


async def _identify(unit: Unit) -> dict[str, Any]:
    await unit.connect()
    chain = await scan(unit)
    names = {}
    if common := next((model for model in chain.models if model.id == 1), None):
        with suppress(RefusedError):
            names = await identify(unit, common)
    return {**names, "base": chain.base, "models": [model.id for model in chain.models]}
