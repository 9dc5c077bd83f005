"""What every driver is: one unit's registers on one side, plain values on the other."""

from collections.abc import Callable
from typing import Generic, Literal, TypeVar

from vvcd.field.modbus.link import FieldError
from vvcd.field.modbus.unit import Unit
from vvcd.values import Command

Clock = Callable[[], float]
Result = tuple[Literal["done", "failed", "unknown"], str]  # and why
R_co = TypeVar("R_co", covariant=True)

TIMER_SLACK_S = 3  # a device's timer counts whole seconds, on a clock of its own


class Driver(Generic[R_co]):
    """Its methods raise FieldError, and are never called while another of them runs."""

    unit: Unit

    async def read(self, now_s: float) -> R_co:
        raise NotImplementedError

    async def obey(self, command: Command) -> None:
        raise FieldError(f'this device takes no "{command.action}" command')

    def forget(self) -> None:
        """The device may have restarted or been replaced."""
