"""What the daemon tells the outside: the source of the metrics, the page and `vvcd status`."""

from dataclasses import dataclass, field

from vvcd.control.reduction import Report
from vvcd.control.safety.step_record import Mover
from vvcd.control.switching.positions import SwitchState
from vvcd.values import Alarm, Curve, Mode, Suspect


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
    curtailed_kw: float = 0  # what the sun offers, and vvcd's orders hold back
    head_kw: float = 0  # positive from the source
    head_kvar: float = 0


@dataclass(frozen=True)
class Tag:
    by: str
    unix_s: float | None
    note: str


@dataclass(frozen=True)
class DeviceStatus:
    """A value that is stale, or that this kind of device lacks, is None."""

    name: str
    kind: str  # inverter, tap_changer, capacitor, meter or switch
    up: bool
    age_s: float | None  # of its last good reading, as of the last cycle
    controlled: bool  # vvcd holds its lease
    locked_out: bool
    note: str  # why it is down, distrusted or not controlled; else empty
    voltage_pu: float | None = None
    mismatch_pu: float | None = None  # measured less estimated, on its worst phase
    kw: float | None = None
    kvar: float | None = None
    setpoint_kvar: float | None = None
    position: int | None = None
    steps_last_hour: int | None = None  # these are vvcd's, and count against the budget
    steps_last_day: int | None = None
    steps_per_hour: int | None = None
    steps_per_day: int | None = None
    own_steps_last_hour: int | None = None  # and these are by its own control, or by hand
    own_steps_last_day: int | None = None
    moved_by: Mover | None = None  # when it last moved,
    moved_age_s: float | None = None  # which was so long ago
    watch_only: bool = False  # a meter, a line switch, or an inverter whose profile has no orders
    dead: bool = False  # the line that it is on is dead
    closed: bool | None = None  # of a line switch
    curve: Curve | None = None  # vvcd's, while it is in force
    own_curve: Curve | None = None  # what it follows when left alone
    advised_curve: Curve | None = None  # these four are what it would be sent, while vvcd advises
    advised_kvar: float | None = None
    advised_limit_kw: float | None = None
    advised_position: int | None = None
    curve_voltage_pu: float | None = None  # its voltage on its curves' own scale
    why_no_curves: str = ""
    curves_last_hour: int | None = None  # these four are None unless vvcd may send it curves
    curves_last_day: int | None = None
    curves_per_hour: int | None = None
    curves_per_day: int | None = None
    out_of_curves: bool = False  # so vvcd cannot steer it for now
    limit_kw: float | None = None  # vvcd's, while it is in force
    # Of a tap changer that is driven by set voltage, in the volts that it reports.
    set_voltage_v: float | None = None
    own_set_voltage_v: float | None = None
    advised_set_voltage_v: float | None = None
    set_voltages_last_day: int | None = None
    set_voltages_per_day: int | None = None
    tag: Tag | None = None
    kept_off_s: float | None = None  # for so long it stays where someone else has put it


@dataclass(frozen=True)
class Counts:
    """Totals since the process started."""

    cycles: dict[str, int]  # by loop: poll, var, tap
    escalations: dict[str, int]  # by cause: overvoltage, undervoltage
    operations: dict[str, int]  # confirmed steps, by tap changer or capacitor
    setpoint_writes: int  # changed set points
    lease_renewals: int  # set points written again, and curves' timers, only to keep the lease
    curve_writes: int = 0
    curtailed_kwh: float = 0  # an estimate
    own_steps: dict[str, int] = field(default_factory=dict)  # those that were not vvcd's


@dataclass(frozen=True)
class Status:
    site: str
    mode: Mode
    strategy: str
    in_control: bool  # in auto mode, seeing the feeder, and holding at least one device
    summary: str  # what vvcd is doing, or why it is not operating
    v_min_pu: float  # the band
    v_max_pu: float
    estimate: Estimate | None  # None while the feeder is not seen
    alarms: tuple[Alarm, ...]
    devices: tuple[DeviceStatus, ...]
    counts: Counts
    switches: tuple[SwitchState, ...] = ()
    dead_nodes: int = 0  # that are live in the feeder's normal configuration
    reduction: Report | None = None
    on_off_days: bool = False
    off_day: bool = False  # the mode is auto, and vvcd only advises today, as planned
    suspects: tuple[Suspect, ...] = ()  # the likeliest first
