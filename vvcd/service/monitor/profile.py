"""The feeder in force and each node's estimated voltage, spelt out only when asked for."""

from collections.abc import Iterator
from dataclasses import dataclass

from vvcd.control.station import Station
from vvcd.control.switching.positions import SwitchState
from vvcd.grid.model import Floats
from vvcd.service.monitor.status import NodeVoltage


@dataclass(frozen=True, eq=False)
class Profile:
    normal: Station  # as the feeder's file has it
    station: Station  # in force
    switches: tuple[SwitchState, ...]
    v_pu: Floats | None  # None while the feeder is not seen

    def __iter__(self) -> Iterator[NodeVoltage]:
        """The nodes that have a band."""
        if self.v_pu is not None:
            for node in self.station.band.watched:
                yield node_voltage(self.station, self.v_pu, node)


def node_voltage(station: Station, v_pu: Floats, node: int) -> NodeVoltage:
    feeder, phase = station.feeder, "abc"[station.network.zones.phase[node]]
    return NodeVoltage(
        feeder.nodes[node], phase, float(feeder.distance_km[node]), float(v_pu[node])
    )
