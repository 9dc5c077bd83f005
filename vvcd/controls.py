"""What a device's controls show and what is written to them: the drivers' side of the ledger.

A function is something that vvcd can take over, such as "vars", "curve", "hold" or "set_voltage".
Each has settings, named as in "curve.on". The switch ("on") and the "value" decide what the device
does. The others, such as its "timer", only serve them.
"""

from collections.abc import Collection, Hashable, Mapping
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

from vvcd.errors import VvcdError
from vvcd.values import Command, InverterReading, SetVoltage

# A setting's points as the device has them: bytes are in hex, and None is not implemented. Only
# the driver knows what they mean.
Raw = tuple[Any, ...]
Settings = Mapping[str, Raw]

ADOPT_S = 30  # a device adopts a curve in a second or two; after this long it has failed
TIMER_SLACK_S = 3  # a device's timer counts whole seconds, on a clock of its own
SET_VOLTAGE, SET_VOLTAGE_TIMER = "set_voltage.value", "set_voltage.timer"
NOTHING: Mapping[Any, Any] = MappingProxyType({})


@cache
def function_of(setting: str) -> str:
    return setting.partition(".")[0]


def is_decisive(setting: str) -> bool:
    return setting.endswith((".on", ".value"))


class UnfitError(VvcdError):
    """The device cannot take this command."""


class Change(NamedTuple):
    """What a command does to one setting."""

    put: Raw | None  # None if it is not written
    leaves: tuple[Raw, ...] = ()  # what the device may make of it, as when its timer ends
    adopted: bool = False  # the device takes a while to put it in force


class Write(NamedTuple):
    """One command, as the driver carries it out."""

    command: Command
    values: Settings = NOTHING  # in this order
    expected: Settings = NOTHING  # if the device shows anything else, nothing is written
    starts_timer: str = ""  # of this function


class View(NamedTuple):
    """What the ledger knows of a device."""

    owners: Settings  # every setting, as its owner has it
    leased: Mapping[str, Raw] = NOTHING  # the value of each function that obeys this process
    untimed: Collection[str] = ()  # the functions whose timer has proved not to run

    @property
    def key(self) -> Hashable:
        """The same for views that are."""
        return tuple(self.owners.items()), tuple(self.leased.items()), *self.untimed


class Controls:
    """One look at a device's controls. It never changes, and its methods do no more than sums."""

    serial = ""
    shown: Settings = NOTHING  # without those that cannot be read
    on: Collection[str] = ()  # the functions that are switched on, or may be
    timed: Collection[str] = ()  # and those that have a timer
    left_s: Mapping[str, float] = NOTHING  # of each timer that runs; its period if it hides that
    # For what is not in the ledger, as after a lost journal or beside another vvcd:
    guess: Settings = NOTHING  # what the owner would have had, if vvcd has made these settings
    marked: Collection[str] = ()  # the functions that look like vvcd's work
    signed = False  # the live curve surely is
    adopting = refused = False  # what it says of the last request for a curve

    def changes(self, command: Command, view: View) -> Mapping[str, Change]:
        """In the order of writing. None, if the owner's own setting already does as asked."""
        raise UnfitError(f'this device takes no "{command.action}" command')

    def undoing(self, settings: Collection[str], view: View) -> Mapping[str, Change]:
        """What puts these back as the owner had them."""
        return {setting: Change(view.owners[setting]) for setting in settings}

    def describe(self, view: View) -> InverterReading | None:
        """An inverter's reading, with no measurements in it."""
        return None

    def set_voltage(self, view: View, lapsed: bool = False) -> SetVoltage | None:
        """A tap changer's. `lapsed` is that its lease has ended since this look."""
        return None

    def from_older_journal(self, owner: Raw) -> Settings:
        """`guess`, corrected by the owner's settings as release 7af39ac kept them."""
        return self.guess
