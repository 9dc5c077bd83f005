"""What the record keeps of each five minutes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vvcd.control.station import Station
from vvcd.grid.model import Floats
from vvcd.site import Meter

INTERVAL_S = 300
MODES = "auto", "off day", "advisory", "off", "unknown"  # the last only from history.jsonl


class Summary(NamedTuple):
    """The columns of the table `intervals`. Powers are means over `seen_s`."""

    unix_s: float  # of its first poll
    calendar_s: float  # its start, in the site's local time
    seconds: float  # a change of mode, of the switches or of the site ends one early
    mode: str
    speed: float = 1  # of the daemon's clock, which the calendar and the seconds follow
    control_s: float = 0
    seen_s: float = 0  # in which vvcd had an estimate
    outside_s: float = 0  # and in which that had a node out of band
    on_off_days: bool = False
    reduction: bool = False
    switched: str = "[]"  # in JSON: the lines that were out of their normal position
    head_kw: float | None = None
    head_kvar: float | None = None
    pv_kw: float | None = None
    loss_kw: float | None = None
    curtailed_kwh: float = 0
    mean_pu: float | None = None  # weighted by load
    lowest_pu: float | None = None
    lowest_node: str = ""
    highest_pu: float | None = None
    highest_node: str = ""
    outside: str = "{}"  # in JSON: for each bus that left the band, its seconds and furthest pu
    # What vvcd would have done and gained: the last tap loop's advice, against what it saw.
    advised_s: float = 0
    advised_outside_s: float = 0
    advised_kvar: float | None = None
    predicted_loss_saved_kw: float | None = None
    predicted_saved_kw: float | None = None  # at the head: loss and load, less lost PV


class Devices(NamedTuple):
    """By stepper, and the last by inverter. NaN marks what is not known."""

    position: Floats  # at the end
    steps: Floats  # by whoever
    ordered_steps: Floats
    advised_position: Floats
    advised_set_v: Floats  # in the volts that the device reports
    curtailed_kwh: Floats


class Readings(NamedTuple):
    """Means over the polls that had one setting of the steppers, and the same devices answering.

    So they are one state of the feeder, which a model can be held against.
    """

    measured: Floats  # in per unit, as `Sensors` orders them
    beyond_model: Floats  # each, less its estimate
    kw: Floats  # of each inverter, as shares of its rating
    kvar: Floats
    position: Floats


@dataclass(frozen=True)
class Layout:
    """What the entries of those arrays are, by the names of the site file."""

    steppers: tuple[str, ...] = ()
    inverters: tuple[str, ...] = ()
    ratings_kva: tuple[float, ...] = ()
    sensors: tuple[str, ...] = ()  # the device of each reading
    quantities: tuple[str, ...] = ()  # "pu", "kw" or "kvar"
    units: tuple[float, ...] = ()  # its 1 pu, in primary volts or kVA
    ratios: tuple[float, ...] = ()  # the site's factor on what the device reports

    @staticmethod
    def of(station: Station) -> "Layout":
        sensors, entries = station.sensors, {entry.name: entry for entry in station.site.devices}
        quantities = ["pu"] * sensors.voltage_count
        ratios = [entries[name].pt_ratio for name in station.owners[: sensors.voltage_count]]
        for name, slot in station.power_slots.items():
            meter, phases = entries[name], (slot.stop - slot.start) // 2
            assert isinstance(meter, Meter)
            for quantity, inverted in ("kw", meter.invert_kw), ("kvar", meter.invert_kvar):
                quantities += [quantity] * phases
                ratios += [meter.pt_ratio * meter.ct_ratio * (-1 if inverted else 1)] * phases
        powers = [float(sensors.base_kva)] * (sensors.count - sensors.voltage_count)
        return Layout(
            tuple(station.steppers),
            tuple(station.inverters),
            tuple(station.network.rating_kva[list(station.inverters.values())].tolist()),
            tuple(station.owners),
            tuple(quantities),
            (*sensors.nominal_v.tolist(), *powers),
            tuple(ratios),
        )

    @cached_property
    def labels(self) -> list[str]:
        """A name for each reading, such as "head.kvar2" for its second phase."""
        counts: dict[tuple[str, str], int] = {}
        labels = []
        for key in zip(self.sensors, self.quantities, strict=True):
            counts[key] = counts.get(key, 0) + 1
            labels.append(f"{key[0]}.{key[1]}{counts[key]}")
        return labels


class Interval(NamedTuple):
    summary: Summary
    layout: Layout
    devices: Devices
    readings: Readings | None = None  # None while the switches' positions were in doubt


class Notice(NamedTuple):
    """An alarm or an order. The journal has them too, but does not keep them for years."""

    unix_s: float
    calendar_s: float
    kind: str  # of alarm, or "order"
    subject: str  # of an alarm; or who gave the order
    message: str


class Batch(NamedTuple):
    """Intervals of one layout, oldest first. Each array has a row for each."""

    summaries: list[Summary]
    layout: Layout
    devices: Devices
    readings: Readings | None  # if they were asked for; a row is NaN where there are none


def matched(values: Floats, names: Sequence[str], wanted: Sequence[str]) -> Floats:
    """Columns by `names`, as columns by `wanted`. They are NaN for a name that is not there."""
    places = {name: i for i, name in enumerate(names)}
    padded = np.column_stack([values, np.full(len(values), np.nan)])
    return padded[:, [places.get(name, -1) for name in wanted]]
