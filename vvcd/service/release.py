"""Handing devices back to their own controls, and saying truly which may still be held."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from vvcd.field.fleet import Fleet
from vvcd.site import Site
from vvcd.values import (
    NO_TURN,
    Command,
    Event,
    InverterReading,
    Outcome,
    Reading,
    Sample,
    StepperReading,
)

# All of these are real seconds.
LONGEST_S = 270  # of any hand-back: within the 300 s that the daemon's unit gives a stop
STOP_PATIENCE_S = 45  # where no supervisor says how long a stop may take; a minute is common
COMMAND_PATIENCE_S = 20  # an operator is waiting, and can ask again
LEAST_TRY_S = 10  # of one try: soon enough for a stepper's next, behind a slow gateway's inverters
PAUSE_GROWS_S = 10  # the pause gains a second this often, to spare a device that keeps refusing

NO_WRITE = "it is held, and only a daemon in auto may write. Stop the daemon, then release"

Send = Callable[[list[Command], float], Awaitable[list[Outcome]]]  # as `Fleet.send`
Pause = Callable[[int], Awaitable[object]]


class Patience(NamedTuple):
    """How long to go on trying after the last device that was released, and how to wait."""

    seconds: float
    pause: Pause = asyncio.sleep


async def _no_pause(_seconds: int) -> None:
    pass


NO_WAITING = Patience(3, _no_pause)  # three tries in a row, for virtual time


def stop_patience(supervised: bool) -> Patience:
    return Patience(LONGEST_S if supervised else STOP_PATIENCE_S)


async def hand_back(
    commands: Sequence[Command],
    send: Send,
    patience: Patience,
    first: Collection[str] = (),
    lapsed: Callable[[str], bool] = lambda _: False,
) -> dict[str, str]:
    """Send releases until each is done. Returns the devices that may still be held, and why.

    Unlike a pulse, a release is safe to repeat. At each try the devices in `first` have their
    links to themselves. One whose lease has surely `lapsed` is not waited for.
    """
    waiting = {command.device: command for command in commands}
    unsure = dict.fromkeys(waiting, NO_TURN)
    spent_s = idle_s = 0.0
    while True:
        began_s, before = time.monotonic(), len(unsure)
        # Tries lengthen while time allows, so that a very slow device gets one that is enough.
        left_s = min(patience.seconds - idle_s, LONGEST_S - spent_s)
        wait_s = max(LEAST_TRY_S, min(idle_s, left_s / 2))
        names = sorted(unsure, key=lambda name: unsure[name] != NO_TURN)  # each gets its turn
        for batch in ([n for n in names if n in first], [n for n in names if n not in first]):
            outcomes = await send([waiting[name] for name in batch], wait_s) if batch else []
            for command, result, detail in outcomes:
                unsure[command.device] = detail
                if result == "done" or (detail != NO_TURN and lapsed(command.device)):
                    del unsure[command.device]
        took_s = time.monotonic() - began_s
        idle_s = 0 if len(unsure) < before else idle_s + took_s
        pause_s = 1 + int(idle_s // PAUSE_GROWS_S)
        spent_s, idle_s = spent_s + took_s + pause_s, idle_s + pause_s
        if not unsure or idle_s >= patience.seconds or spent_s >= LONGEST_S:
            return unsure
        await patience.pause(pause_s)


def unsure_after(events: Sequence[Event]) -> dict[str, str]:
    """What the hand-back that ended in these events may have left held."""
    return dict(events[-1].data.get("unsure", {})) if events else {}


def explain(unsure: Mapping[str, str], samples: Mapping[str, Sample]) -> dict[str, str]:
    """For each device that may still be held: what went wrong, and what becomes of it."""
    return {name: f"{why}. {_prospect(samples.get(name))}" for name, why in unsure.items()}


def _prospect(sample: Sample | None) -> str:
    reading = sample.reading if sample else None
    if not isinstance(reading, InverterReading | StepperReading):
        return "It could not be read, so its state is not known."
    if reading.has_timer:
        return "It may stay held until its timer ends."
    return "It shows no timer, so it may stay held until a release reaches it."


def held_by_vvcd(reading: Reading | None, opted_in: bool) -> bool:
    """One that has no timer and is not opted in was never vvcd's, whoever holds it."""
    if not isinstance(reading, InverterReading | StepperReading):
        return False
    return reading.held and (reading.has_timer or opted_in)


async def release_held(
    site: Site,
    fleet: Fleet,
    releases: Sequence[Command],
    patience: Patience,
    *,
    may_write: bool = True,
) -> Event:
    """An operator's release: go by what the devices say, whatever vvcd remembers holding.

    The event's `unsure` has each device that may still be held, or whose state is not known.
    """
    opted_in = {entry.name: entry.allow_no_timer for entry in (*site.steppers, *site.inverter)}
    samples: dict[str, Sample] = {}
    held: dict[str, None] = {}

    async def look_then_send(commands: list[Command], wait_s: float) -> list[Outcome]:
        if not samples or any(samples[command.device].error for command in commands):
            samples.update(await fleet.poll(wait_s / 2))
        outcomes, to_send = [], []
        for command in commands:
            name, sample = command.device, samples[command.device]
            if not sample.error and held_by_vvcd(sample.reading, opted_in[name]):
                held[name] = None
            if may_write and (name in held or _free_inverter(sample)):
                to_send.append(command)
            else:
                outcomes.append(
                    Outcome(command, "failed" if sample.error else "done", sample.error or "")
                )
        return outcomes + await fleet.send(to_send, wait_s)

    steppers = {entry.name for entry in site.steppers}
    unsure = explain(await hand_back(releases, look_then_send, patience, steppers), samples)
    if not may_write:
        unsure |= dict.fromkeys(held, NO_WRITE)
    released = [name for name in held if name not in unsure]
    message = f"Released {len(released)} of {len(held)} devices that still read as held."
    return Event(
        "outcome",
        message if held else "No device that answers is held by vvcd.",
        {"action": "release", "devices": released, "unsure": unsure},
    )


def _free_inverter(sample: Sample) -> bool:
    """It reads as not held, which only a release can prove. That also restores its own settings."""
    reading = sample.reading
    if sample.error or not isinstance(reading, InverterReading):
        return False
    return not (reading.held or reading.watch_only)
