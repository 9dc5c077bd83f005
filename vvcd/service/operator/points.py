"""The SCADA points: their numbers, their meanings and their values. No protocol is known here.

Somebody types these numbers into a data concentrator, so none may ever change.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

from vvcd.service.monitor.status import DeviceStatus, Status
from vvcd.service.operator.orders import MOST_PERCENT, Order, Reduce, SetMode, Tag, Untag
from vvcd.site import Capacitor, Group, Site, TapChanger, scada_slot_of
from vvcd.values import AlarmKind, Mode

ALARMS_AT, DEVICES_AT, SLOT_SIZE = 100, 1000, 4
MODES: tuple[Mode, ...] = get_args(Mode)
STATES = "own control", "controlled", "tagged", "locked out", "down", "moved by hand"
SCADA_NOTE = "set from SCADA"

Type = Literal["uint16", "int16", "int32"]


class Point(NamedTuple):
    table: Literal["input", "holding"]
    address: int
    type: Type
    name: str
    meaning: str
    read: Callable[[Status], float | None]  # None is unknown
    ages: bool = True  # it comes from a poll, and is unknown once that is old
    most: int = 0  # that may be written
    order: Callable[[int], Order] | None = None


def points_of(site: Site) -> list[Point]:
    devices = (point for entry in (*site.steppers, *site.group) for point in _of_device(entry))
    points = [*_of_site(), *_of_alarms(), *devices]
    return sorted(points, key=lambda point: (point.table != "input", point.address))


def _of_site() -> Iterator[Point]:
    def mode(status: Status) -> int:
        return MODES.index(status.mode)

    def cycles(status: Status) -> int:
        return status.counts.cycles["poll"] % 0xFFFF

    def ordered(status: Status) -> float:
        return 10 * status.reduction.ordered_percent if status.reduction else 0

    def got(status: Status) -> float | None:
        percent = status.reduction.got_percent if status.reduction else 0
        return percent and 10 * max(percent, 0)

    def estimated(key: str, scale: float = 1) -> Callable[[Status], float | None]:
        def read(status: Status) -> float | None:
            value: Any = getattr(status.estimate, key, None)
            return None if value is None else scale * getattr(value, "pu", value)

        return read

    modes = "0 off, 1 advisory, 2 auto"
    yield Point("input", 0, "uint16", "heartbeat", "Counts the cycles, to 65534", cycles, False)
    yield Point("input", 1, "uint16", "mode", modes, mode, False)
    for address, name, meaning, read in (
        (2, "alarms", "How many stand", lambda status: len(status.alarms)),
        (3, "lowest voltage", "In 0.0001 pu", estimated("lowest", 1e4)),
        (4, "highest voltage", "In 0.0001 pu", estimated("highest", 1e4)),
        (5, "in control", "1 while it holds a device", lambda status: status.in_control),
        (6, "reduction got", "In 0.1%", got),
        (7, "tags", "How many devices have one", lambda s: sum(bool(d.tag) for d in s.devices)),
        (8, "off day", "1 on a planned day without control", lambda status: status.off_day),
    ):
        yield Point("input", address, "uint16", name, meaning, read)
    for address, name, meaning, key in (
        (10, "head kW", "Positive from the source", "head_kw"),
        (12, "head kvar", "Positive from the source", "head_kvar"),
        (14, "curtailed kW", "PV that vvcd holds back", "curtailed_kw"),
    ):
        yield Point("input", address, "int32", name, meaning, estimated(key))
    yield Point("holding", 0, "uint16", "mode", modes, mode, False, 2, _set_mode)
    meaning, most = "In 0.1%, for 4 hours; 0 ends it", 10 * MOST_PERCENT
    yield Point("holding", 1, "uint16", "reduction", meaning, ordered, False, most, _reduce)


def _set_mode(value: int) -> Order:
    return SetMode(mode=MODES[value])


def _reduce(value: int) -> Order:
    return Reduce(percent=value / 10)


def _of_alarms() -> Iterator[Point]:
    def count(kind: AlarmKind) -> Callable[[Status], int]:
        return lambda status: sum(alarm.kind == kind for alarm in status.alarms)

    for address, kind in enumerate(get_args(AlarmKind), ALARMS_AT):
        yield Point("input", address, "uint16", f"alarm {kind}", "How many stand", count(kind))


def _of_device(entry: TapChanger | Capacitor | Group) -> Iterator[Point]:
    name, at = entry.name, DEVICES_AT + SLOT_SIZE * scada_slot_of(entry)
    names = set(entry.inverters if isinstance(entry, Group) else [name])

    def of(
        read: Callable[[Sequence[DeviceStatus]], float | None],
    ) -> Callable[[Status], float | None]:
        def of_status(status: Status) -> float | None:
            devices = [device for device in status.devices if device.name in names]
            return read(devices) if devices else None  # a reload is removing it

        return of_status

    def set_tag(value: int) -> Order:
        return Tag(device=name, note=SCADA_NOTE) if value else Untag(device=name)

    states = ", ".join(f"{number} {state}" for number, state in enumerate(STATES))
    yield Point("input", at, "uint16", f"{name} state", states, of(_state))
    is_tagged = of(lambda devices: all(device.tag for device in devices))
    yield Point("holding", at, "uint16", f"{name} tag", "1 tagged", is_tagged, False, 1, set_tag)
    if isinstance(entry, Group):
        count = of(lambda devices: sum(device.controlled for device in devices))
        yield Point("input", at + 1, "uint16", f"{name} controlled", "How many inverters", count)
        return
    meaning = "1 closed" if isinstance(entry, Capacitor) else "Steps from neutral"
    yield Point("input", at + 1, "int16", f"{name} position", meaning, of(lambda d: d[0].position))
    steps = of(
        lambda devices: (devices[0].steps_last_day or 0) + (devices[0].own_steps_last_day or 0)
    )
    yield Point("input", at + 2, "uint16", f"{name} steps", "All, in the last 24 hours", steps)
    if isinstance(entry, TapChanger):
        volts = of(lambda devices: (set_v := devices[0].set_voltage_v) and 100 * set_v)
        meaning = "In 0.01 V; unknown if it is driven by steps"
        yield Point("input", at + 3, "uint16", f"{name} set voltage", meaning, volts)


def _state(devices: Sequence[DeviceStatus]) -> int:
    """A group is in a state if all of its members are; but controlled if any is."""
    holds = {
        "tagged": all(device.tag for device in devices),
        "down": not any(device.up for device in devices),
        "locked out": all(device.locked_out for device in devices),
        "moved by hand": all(device.kept_off_s for device in devices),
        "controlled": any(device.controlled for device in devices),
    }
    return STATES.index(next((state for state in holds if holds[state]), "own control"))
