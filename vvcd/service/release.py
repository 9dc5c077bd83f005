"""An operator's release: go by what the devices say, whatever vvcd remembers holding."""

from vvcd.field.fleet import Fleet
from vvcd.site import Site
from vvcd.values import Command, Event, InverterReading, StepperReading

WAIT_S = 20  # for each of the reading and the writing: time to connect to every device and scan it
NO_WRITE = "it is held, and only a daemon in auto may write. Stop the daemon, then release"


async def release_held(site: Site, fleet: Fleet, *, may_write: bool = True) -> Event:
    """Release each device that reads as held. `unsure` says why each of the others may still be.

    One that has no timer and is not opted in was never vvcd's, and is left to whoever holds it.
    """
    samples = await fleet.poll(WAIT_S)
    unsure, held = {}, []
    for entry in (*site.steppers, *site.inverter):
        reading, error = samples[entry.name].reading, samples[entry.name].error
        if error:
            unsure[entry.name] = error
        if isinstance(reading, InverterReading | StepperReading) and reading.held:
            held += [entry.name] * (reading.has_timer or entry.allow_no_timer)
    commands = [Command(name, "release") for name in held] if may_write else []
    unsure = dict.fromkeys(held, NO_WRITE) | unsure
    released = []
    for command, result, detail in await fleet.send(commands, WAIT_S):
        if result == "done":
            released.append(command.device)
            del unsure[command.device]
        else:
            unsure[command.device] = detail
    message = f"Released {len(released)} of {len(held)} devices that still read as held."
    return Event(
        "outcome",
        message if held else "No device that answers is held by vvcd.",
        {"action": "release", "devices": released, "unsure": unsure},
    )
