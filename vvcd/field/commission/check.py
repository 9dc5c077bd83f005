"""Read each device of a site, and say whether it is ready for control. Nothing here can write."""

import asyncio
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import NamedTuple

from vvcd.field.commission.diagnose import describe, likely_cause, nonsense, read_once, volts_of
from vvcd.field.fleet import Fleet, address_of
from vvcd.field.modbus.link import FieldError, Link, NotSentError
from vvcd.field.modbus.tcp import TcpLink
from vvcd.field.profile import Profile, load_profiles
from vvcd.site import Controlled, Device, Inverter, Site
from vvcd.values import InverterReading, MeterReading, Reading, SwitchReading

PLAUSIBLE_PU = (0.85, 1.15)  # no feeder in service is outside this, so the ratio must be wrong
GROUP_WAIT_S = 60


class Finding(NamedTuple):
    device: str
    ok: bool
    text: str


def live_report(site: Site, nominal_v: Mapping[str, float]) -> list[Finding]:
    """One finding for each device. `nominal_v` holds the primary volts expected, by entry name."""
    return asyncio.run(_report(site, nominal_v))


async def _report(site: Site, nominal_v: Mapping[str, float]) -> list[Finding]:
    profiles = load_profiles(site)
    members = {name for group in site.group for name in group.inverters}
    behind: dict[tuple[str, int], list[Device]] = {}
    for entry in site.devices:
        if entry.name not in members:
            behind.setdefault(address_of(entry), []).append(entry)
    batches = await asyncio.gather(
        _through_groups(site, [e for e in site.inverter if e.name in members], nominal_v),
        *(_one_link(TcpLink(*at), entries, profiles, nominal_v) for at, entries in behind.items()),
    )
    findings = {finding.device: finding for batch in batches for finding in batch}
    return [findings[entry.name] for entry in site.devices]


async def _one_link(
    link: Link,
    entries: list[Device],
    profiles: Mapping[str, Profile],
    nominal_v: Mapping[str, float],
) -> list[Finding]:
    findings: list[Finding] = []
    with closing(link):
        for entry in entries:
            profile = profiles[entry.name]
            try:
                reading = await read_once(link, entry, profile)
            except FieldError as error:
                text = f"{error}. {await likely_cause(link, entry, profile, error)}".strip()
                if isinstance(error, NotSentError):  # the others would each wait in vain
                    rest = entries[len(findings) :]
                    return findings + [Finding(other.name, False, text) for other in rest]
                findings.append(Finding(entry.name, False, text))
                continue
            if odd := nonsense(reading, entry):
                text = f"it reads as {odd}. {await likely_cause(link, entry, profile, None)}"
                findings.append(Finding(entry.name, False, text.strip()))
            else:
                findings.append(_judge(entry, reading, nominal_v.get(entry.name)))
    return findings


async def _through_groups(
    site: Site, members: list[Inverter], nominal_v: Mapping[str, float]
) -> list[Finding]:
    kept = {"inverter": members, "tap_changer": [], "capacitor": [], "meter": [], "switch": []}
    fleet = Fleet(site.model_copy(update=kept), time.monotonic)
    try:
        samples = await fleet.poll(GROUP_WAIT_S)
    finally:
        await fleet.close()
    findings = []
    for entry in members:
        reading, _, error = samples[entry.name][:3]
        if error or reading is None:
            mend = "See that `vvcd group` runs and allows this host, and read its log."
            findings.append(Finding(entry.name, False, f"{error}. {mend}"))
        else:
            findings.append(_judge(entry, reading, nominal_v.get(entry.name)))
    return findings


def _judge(entry: Device, reading: Reading, nominal_v: float | None) -> Finding:
    problems = list(_control_problems(entry, reading))
    if volts := [v for v in volts_of(reading) if v]:
        problems += _ratio_problems(entry, volts, nominal_v) if nominal_v else []
    elif volts_of(reading) and not (isinstance(reading, InverterReading) and not reading.running):
        problems.append("It gives no voltage: check its wiring, and its profile or line_to_line.")
    return Finding(entry.name, not problems, " ".join([f"{describe(reading)}.", *problems]))


def _ratio_problems(entry: Device, volts: list[float], nominal_v: float) -> list[str]:
    wrong = [v for v in volts if not PLAUSIBLE_PU[0] <= v / nominal_v <= PLAUSIBLE_PU[1]]
    if not wrong:
        return []
    if len(wrong) < len(volts):
        return [f"One phase is far from {nominal_v:.0f} V: check its wiring and fuse."]
    short_by = nominal_v * len(volts) / sum(volts)
    text = f"The feeder has {nominal_v:.0f} V there: "
    text += f"pt_ratio = {entry.pt_ratio * short_by:.4g} would fit, to within today's voltage."
    for factor, cause in (
        (math.sqrt(3), "one of the two is measured between phases and the other to neutral"),
        (1000, "the profile's scale mixes up V and kV"),
    ):
        if PLAUSIBLE_PU[0] <= max(short_by, 1 / short_by) / factor <= PLAUSIBLE_PU[1]:
            text += f" Or {cause}."
    return [text]


def _control_problems(entry: Device, reading: Reading) -> Iterator[str]:
    if isinstance(reading, MeterReading | SwitchReading) or not isinstance(entry, Controlled):
        return
    if isinstance(reading, InverterReading):
        if not reading.settable:
            yield "It has no fixed-var control, or its local switch blocks it."
            return
    elif not reading.remote:
        yield "Its local switch blocks remote commands."
    if not reading.has_timer and not entry.allow_no_timer:
        yield (
            "It has no timer, and would stay held if vvcd died. "
            "Set allow_no_timer = true to control it all the same."
        )
