"""The plain values that the field and the controller exchange.

Volts are primary volts. An inverter's kW and kvar are positive when it injects; a meter's are
positive away from the source. A position counts steps from neutral as OpenDSS does; a closed
capacitor is at 1.
None stands for a value that the device does not give, or gave as not a number.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Mode = Literal["off", "advisory", "auto"]
Loop = Literal["poll", "var", "tap"]
Phases = tuple[float | None, ...]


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
    held: bool  # a fixed-var command is in force, perhaps one left by a crash


class StepperReading(NamedTuple):
    """A tap changer or a switched capacitor."""

    position: int | None
    volts: Phases
    operations: int | None  # its own counter
    remote: bool  # False while a local switch blocks remote commands
    ready: bool  # False while it moves or cannot take a command
    has_timer: bool  # it returns to its own control when the lease runs out
    held: bool  # its own control is suspended for a remote one


class MeterReading(NamedTuple):
    volts: Phases  # phase to neutral
    kw: Phases
    kvar: Phases


Reading = InverterReading | StepperReading | MeterReading


class Sample(NamedTuple):
    """The last that is known of one device."""

    reading: Reading | None  # the last good one; None before the first
    at_s: float  # when its request was sent, on the cycle's clock
    error: str | None  # why the latest attempt failed, in plain words


class Command(NamedTuple):
    """One order to one device.

    `vars` takes an inverter over, or renews its lease, at `value` kvar. `hold` takes a tap changer
    or capacitor over, or renews its lease. `step` sends one pulse from position `origin`, `value`
    being +1 or -1. `release` hands the device back to its own control.
    """

    device: str
    action: Literal["vars", "hold", "step", "release"]
    value: float = 0.0
    origin: int | None = None


class Outcome(NamedTuple):
    """`done`: acknowledged. `failed`: it surely did nothing. `unknown`: it may have acted."""

    command: Command
    result: Literal["done", "failed", "unknown"]
    detail: str = ""


PRETENCE = "it acknowledged"  # begins the detail of a write that did not read back


AlarmKind = Literal[
    "out_of_band",  # no setting holds the band; the subject is the worst node
    "device_down",
    "bad_data",  # frozen or implausible values
    "model_mismatch",  # a meter keeps disagreeing with the model
    "locked_out",
    "budget_spent",
    "handed_back",  # a tap changer with no steps left today, whose voltage ran away
    "local_switch",
    "no_timer",  # not controlled, as it would not fall back by itself
    "blind",  # too little is measured to see the feeder
    "journal",
]


class Alarm(NamedTuple):
    kind: AlarmKind
    subject: str  # a device, a node, or empty
    message: str


@dataclass(frozen=True)
class Event:
    """One line of the journal and the log."""

    kind: Literal["decision", "command", "outcome", "alarm", "cleared", "mode"]
    message: str  # in plain words
    data: dict[str, Any] = field(default_factory=dict)  # JSON values
