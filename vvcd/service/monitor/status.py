"""What the daemon tells the outside: the source of the metrics, the page and `vvcd status`."""

from dataclasses import dataclass

from vvcd.values import Alarm, Mode


@dataclass(frozen=True)
class NodeVoltage:
    node: str
    phase: str  # "a", "b" or "c": the phase that feeds it
    distance_km: float
    pu: float


@dataclass(frozen=True)
class Estimate:
    lowest: NodeVoltage
    highest: NodeVoltage
    violation_pu: float  # how far the worst node is outside its own band; 0 in band
    uncertainty_pu: float
    loss_kw: float
    load_kw: float
    pv_kw: float
    vars_kvar: float  # net, positive when injecting
    inject_kvar: float  # the most that the controllable inverters could inject now
    absorb_kvar: float  # and absorb, as a magnitude


@dataclass(frozen=True)
class DeviceStatus:
    """A value that is stale, or that this kind of device lacks, is None."""

    name: str
    kind: str  # inverter, tap_changer, capacitor or meter
    up: bool
    age_s: float | None  # of its last good reading
    controlled: bool  # vvcd holds its lease
    locked_out: bool
    note: str  # why it is down, distrusted or not controlled; else empty
    voltage_pu: float | None = None
    mismatch_pu: float | None = None  # measured less estimated, on its worst phase
    kw: float | None = None
    kvar: float | None = None
    setpoint_kvar: float | None = None
    position: int | None = None
    steps_last_hour: int | None = None
    steps_last_day: int | None = None
    steps_per_hour: int | None = None
    steps_per_day: int | None = None


@dataclass(frozen=True)
class Counts:
    """Totals since the process started."""

    cycles: dict[str, int]  # by loop: poll, var, tap
    escalations: dict[str, int]  # by cause: overvoltage, undervoltage
    operations: dict[str, int]  # confirmed steps, by tap changer or capacitor
    setpoint_writes: int  # changed set points
    lease_renewals: int  # set points written again only to keep the lease


@dataclass(frozen=True)
class Status:
    site: str
    mode: Mode
    strategy: str
    in_control: bool  # in auto mode, seeing the feeder, and holding at least one device
    summary: str  # one sentence: what vvcd is doing, or why it is not operating
    v_min_pu: float  # the band
    v_max_pu: float
    estimate: Estimate | None  # None while the feeder is not seen
    alarms: tuple[Alarm, ...]
    devices: tuple[DeviceStatus, ...]
    counts: Counts
