"""An operator's release: go by what the devices say, whatever vvcd remembers holding."""

from vvcd.field.fleet import Fleet
from vvcd.site import Site
from vvcd.values import Command, Event, InverterReading, SwitchReading

WAIT_S = 20  # for each of the reading and the writing: time to connect to every device and scan it


async def release_held(site: Site, fleet: Fleet) -> Event:
    """Release each device that reads as held. `unsure` says why each of the others may still be."""
    samples = await fleet.poll(WAIT_S)
    meters = {meter.name for meter in site.meter}
    unsure = {name: s.error for name, s in samples.items() if s.error and name not in meters}
    held = [
        name
        for name, sample in samples.items()
        if isinstance(sample.reading, InverterReading | SwitchReading) and sample.reading.held
    ]
    released = []
    for command, result, detail in await fleet.send([Command(n, "release") for n in held], WAIT_S):
        if result == "done":
            released.append(command.device)
            unsure.pop(command.device, None)
        else:
            unsure[command.device] = detail
    message = f"Released {len(released)} of {len(held)} devices that still read as held."
    return Event(
        "outcome",
        message if held else "No device that answers reads as held.",
        {"action": "release", "devices": released, "unsure": unsure},
    )
