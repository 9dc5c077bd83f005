"""Identify and read one device that is in no site file yet. Nothing here can write."""

from contextlib import closing, suppress
from typing import Any, NamedTuple

from vvcd.errors import VvcdError
from vvcd.field.commission.diagnose import (
    framing_mend,
    likely_cause,
    nonsense,
    other_framing,
    read_once,
    volts_of,
)
from vvcd.field.modbus.link import FieldError, Link, NoReplyError, RefusedError
from vvcd.field.modbus.unit import Unit
from vvcd.field.modbus.wires import link_to
from vvcd.field.profile import Profile
from vvcd.field.sunspec.measurements import INVERTER_MODELS, METER_MODELS
from vvcd.field.sunspec.scan import identify, scan
from vvcd.site import Capacitor, Device, Inverter, Meter, Switch, TapChanger, kind_of
from vvcd.values import Reading

_ENTRIES: dict[str, type[Device]] = {
    "sunspec": Inverter,
    "inverter": Inverter,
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
    with closing(link_to(target)) as link:
        try:
            return await _probe(link, target, profile)
        except FieldError as error:
            silent = isinstance(error, NoReplyError)
            other = await other_framing(link, target, profile) if silent else None
            if other is None:
                cause = await likely_cause(link, target, profile, error)
                raise VvcdError(
                    f"{target.name} unit {target.unit}: {error}. {cause}".strip()
                ) from None
    with closing(link_to(other)) as link:
        note = framing_mend(other)
        try:
            found = await _probe(link, other, profile)
        except FieldError as error:
            raise VvcdError(f"{target.name} unit {target.unit}: {error}. {note}") from None
    identity = found.identity | {"framing": other.framing}
    return found._replace(identity=identity, warning=f"{note} {found.warning or ''}".strip())


async def _probe(link: Link, target: Device, profile: Profile) -> Probed:
    keys = target.model_dump(exclude_unset=True)
    entry = _ENTRIES[profile.kind](**keys)
    identity: dict[str, Any] = {}
    if profile.kind == "sunspec":
        identity = await _identify(Unit(link, entry, profile.link))
        models = set(identity["models"])
        if models.intersection(METER_MODELS) and models.isdisjoint(INVERTER_MODELS):
            entry = Meter(**keys)
    reading = await read_once(link, entry, profile)
    if profile.kind == "sunspec" and isinstance(entry, Inverter) and not any(volts_of(reading)):
        between = entry.model_copy(update={"line_to_line": True})
        if any(volts_of(other := await read_once(link, between, profile))):
            reading, identity["line_to_line"] = other, True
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
