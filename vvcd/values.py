"""The plain values that the field and the controller exchange.

Volts are primary volts. An inverter's kW and kvar are positive when it injects; a meter's are
positive away from the source. A position counts steps from neutral as OpenDSS does; a closed
capacitor is at 1.
None stands for a value that the device does not give, or gave as not a number.
"""

from bisect import bisect
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Mode = Literal["off", "advisory", "auto"]
Loop = Literal["poll", "var", "tap"]
Phases = tuple[float | None, ...]
# An inverter's own settings, as a group controller of release 7af39ac has its master keep them.
OwnerSettings = tuple[int, ...]


class Curve(NamedTuple):
    """A volt-var curve: straight lines between its points, and level beyond its ends."""

    volts_pu: tuple[float, ...]  # rising; of the inverter's own `nominal_v`
    kvar: tuple[float, ...]
    response_s: float  # to 90% of a step

    def data(self) -> dict[str, Any]:
        """As the journal has it."""
        return {
            "volts_pu": [round(v_pu, 4) for v_pu in self.volts_pu],
            "kvar": [round(kvar, 2) for kvar in self.kvar],
            "response_s": self.response_s,
        }

    def kvar_at(self, v_pu: float) -> float:
        volts_pu, kvar, _ = self
        after = bisect(volts_pu, v_pu)
        if not 0 < after < len(kvar):
            return kvar[-1 if after else 0]
        v0, q0 = volts_pu[after - 1], kvar[after - 1]
        return q0 + (kvar[after] - q0) * (v_pu - v0) / (volts_pu[after] - v0)


class InverterReading(NamedTuple):
    kw: float | None
    kvar: float | None
    volts: Phases  # one per phase; between phases for an inverter that is wired so
    running: bool  # False while it sleeps, is off or is faulted
    rating_kva: float | None
    inject_kvar: float | None  # its own var limits, both as magnitudes
    absorb_kvar: float | None
    settable: bool  # it has var controls, and no local switch blocks them
    has_timer: bool  # it drops a set point by itself when the lease runs out
    setpoint_kvar: float | None  # what it last acknowledged from vvcd, while that lease lasts
    held: bool  # fixed vars, a curve or a limit of vvcd's is in force, perhaps left by a crash
    why_no_vars: str = ""  # why it is not settable, unless a local switch is the cause
    watch_only: bool = False  # its profile has no orders, so not being settable is no fault
    nominal_v: float | None = None  # the mean of `volts` at which its curves have 1 pu
    why_no_curves: str = "it has no volt-var model"  # empty if it can be sent curves
    curve: Curve | None = None  # vvcd's, once it has read back and while its lease lasts
    adopting: bool = False  # a curve was asked for, and has not yet read back or failed
    takes_limit: bool = False  # it has a limit on watts that lapses as its vars do
    limit_kw: float | None = None  # vvcd's, while its lease lasts
    vars_first: bool = False  # under vvcd's command in force, watts give way to vars
    # How it behaves when it is left alone, as far as its registers tell.
    own_curve: Curve | None = None
    own_power_factor: float | None = None  # negative absorbs
    # The owner's priority, whether or not a var mode is on. Commands keep it, or put vars first.
    own_vars_first: bool = False
    owner: OwnerSettings | None = None
    idle_v: float | None = None  # at its terminals while it is off the grid and gives no power
    takes_deadband: bool = True  # False in IEEE 1547's category A, where V2 = V3 = 1 pu
    curve_refused: bool = False  # it gets no curves for a while, as `why_no_curves` says
    mode_stays_off: bool = (
        False  # vvcd's command has ended the owner's var mode, and no timer would
    )

    def measuring(
        self,
        kw: float | None,
        kvar: float | None,
        volts: Phases,
        running: bool,
        idle_v: float | None,
    ) -> "InverterReading":
        """These ratings and controls, with those measurements."""
        reading = tuple.__new__(InverterReading, (kw, kvar, volts, running, *self[4:]))
        return reading._replace(idle_v=idle_v) if idle_v else reading

    def under(self, state: "InverterReading") -> "InverterReading":
        """These measurements, with the ratings and controls of `state`."""
        running = self.running or state.running
        return state.measuring(self.kw, self.kvar, self.volts, running, self.idle_v)

    @property
    def flat_kvar(self) -> float | None:
        """On the flat part of vvcd's curve."""
        return self.curve.kvar[1] if self.curve and len(self.curve.kvar) > 1 else None

    @property
    def own_pu(self) -> float | None:
        """The voltage that its curve is driven by."""
        volts = [*filter(None, self.volts)]
        return sum(volts) / len(volts) / self.nominal_v if volts and self.nominal_v else None


SAME_VOLTAGE = 1e-6  # of a set voltage: the round-off in a register's scale


class SetVoltage(NamedTuple):
    """What a tap changer's own control holds, and could be given."""

    now_v: float
    own_v: float  # its owner's
    least_v: float
    most_v: float
    resolution_v: float

    @property
    def is_believable(self) -> bool:
        return self.least_v <= self.own_v <= self.most_v


class StepperReading(NamedTuple):
    """A tap changer or a switched capacitor."""

    position: int | None
    volts: Phases
    operations: int | None  # its own counter
    remote: bool  # False while a local switch blocks remote commands
    ready: bool  # False while it moves or cannot take a command
    has_timer: bool  # it returns to its own control when the lease runs out
    held: bool  # its own control is suspended for a remote one
    latched: bool = False  # a raise or lower coil is still set; `hold` and `release` clear it
    set_voltage: SetVoltage | None = None  # of one that is driven so


class MeterReading(NamedTuple):
    volts: Phases  # phase to neutral
    kw: Phases
    kvar: Phases


class SwitchReading(NamedTuple):
    """A line switch."""

    closed: bool


Reading = InverterReading | StepperReading | MeterReading | SwitchReading


class Sample(NamedTuple):
    """The last that is known of one device."""

    reading: Reading | None  # the last good one; None before the first
    at_s: float  # when its request was sent, on the cycle's clock
    error: str | None  # why the latest attempt failed, in plain words
    stale_s: float = 0  # on a line too slow for every poll, how old a sound unit's reading gets
    untried: bool = False  # its first turn on the line is yet to come, which is no fault of its own


class Command(NamedTuple):
    """One order to one device.

    `vars` takes an inverter over, or renews its lease, at `value` kvar. `curve` does so with
    `curve`; each of the two displaces the other. `limit` caps its output at `value` kW, or lifts
    the cap if that is infinite. `hold` takes a stepper over or renews its lease; to an inverter it
    renews the timer of its curve, and writes nothing else. `step` sends one pulse from position
    `origin`, `value` being +1 or -1. `set_voltage` has a tap changer's own control hold `value`
    volts, and renews that lease. `release` hands the device back to its own control, and `restore`
    puts back only what vvcd no longer uses.
    """

    device: str
    action: Literal["vars", "curve", "limit", "hold", "step", "set_voltage", "release", "restore"]
    value: float = 0.0
    origin: int | None = None
    curve: Curve | None = None
    vars_first: bool = False  # of `vars` and `curve`: watts give way, whatever the owner has set
    owner: OwnerSettings | None = None


# Why a command was not done, where that changes what vvcd does next.
Cause = Literal[
    "",
    "no_turn",  # on a slow line
    "withheld",  # by vvcd itself
    "changed",  # the device's settings are not as they were last seen
    "adopting",  # it is still busy with the curve before
    "no_reply",  # to a write, which may yet arrive
    "in_doubt",  # its timers stay set, in case such a write does
    "refused",  # a write, as one that it will never take
    "not_kept",  # it acknowledged a write that did not read back
    "no_timer",  # its timer did not start
]
NOT_ITS_FAULT: tuple[Cause, ...] = "no_turn", "withheld", "changed", "adopting", "in_doubt"


class Outcome(NamedTuple):
    """`done`: acknowledged. `failed`: it surely did nothing. `unknown`: it may have acted."""

    command: Command
    result: Literal["done", "failed", "unknown"]
    detail: str = ""  # for an operator
    cause: Cause = ""


# Each has a SCADA point by its place here, so a new one goes last.
AlarmKind = Literal[
    "out_of_band",  # by the estimate or by a sensor; the subject is the worst node
    "device_down",
    "bad_data",  # frozen or implausible values
    "model_mismatch",  # a meter keeps disagreeing with the model
    "locked_out",
    "budget_spent",
    "handed_back",  # vvcd could not move it, so it is left to its own control for a while
    "local_switch",
    "no_var_control",  # an inverter that takes no var command, and has no switch to blame
    "curve_refused",  # an inverter did not take a curve, and gets none for a while
    "no_room",  # a node keeps leaving the band for want of vars
    "no_plan",  # the search for a better plan failed
    "switched",  # vvcd believes that switches have moved which nothing reported
    "outage",  # part of the feeder is dead
    "no_timer",  # not controlled, as it would not fall back by itself
    "blind",  # too little is measured to see the feeder
    "journal",
    "state_lost",  # the state folder was deleted, and has been made again
    "other_master",  # another vvcd is controlling the same devices
    "left_held",  # a device that has left the site is not yet as its owner set it
    "moved_by_hand",  # someone else has stepped a held device, so vvcd leaves it there for a while
    "curves_spent",  # inverters have had all their curves for the hour or the day
]
InhibitKind = AlarmKind | Literal["tagged"]
EventKind = Literal["decision", "command", "outcome", "alarm", "cleared", "mode"]


class Suspect(NamedTuple):
    """A record that the readings say is probably wrong."""

    element: str  # as in the feeder, such as "capacitor.ca"
    cause: str
    text: str
    rivals: tuple[str, ...] = ()  # other records that would fit, such as "the phase of line.a"


class Alarm(NamedTuple):
    kind: AlarmKind
    subject: str  # a device, a node, or empty
    message: str


@dataclass(frozen=True)
class Event:
    """One line of the journal and the log."""

    kind: EventKind
    message: str  # in plain words
    data: dict[str, Any] = field(default_factory=dict)  # JSON values
