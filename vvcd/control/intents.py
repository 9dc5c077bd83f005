"""What the journal is told before commands are sent."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from vvcd.control.plan import Plan
from vvcd.control.station import Station
from vvcd.values import Command, Event, Outcome


def advice(plan: Plan) -> list[Event]:
    return [
        Event(e.kind, f"Advice only. {e.message}", e.data | {"advice": True})
        for e in plan.decisions
    ]


def intents(plan: Plan, commands: list[Command]) -> Iterator[Event]:
    """An event for each pulse, and one for each other kind of command."""
    if not commands:
        return

    def of(action: str) -> list[Command]:
        return [command for command in commands if command.action == action]

    for step in of("step"):
        assert plan.move and step.origin is not None
        name, origin, direction = step.device, step.origin, int(step.value)
        data = {"device": name, "action": "step", "origin": origin, "value": direction}
        data |= {"reason": plan.move.reason, "escalated": plan.move.escalated}
        yield Event("command", f"Pulse to {name}, from {origin} to {origin + direction}.", data)
    if held := [command.device for command in of("hold")]:
        yield Event("command", f"Lease on {some(held)}.", {"action": "hold", "devices": held})
    if driven := [command.device for command in of("set_voltage")]:  # the decision has the volts
        data = {"action": "set_voltage", "devices": driven}
        yield Event("command", f"Set voltage and its lease to {some(driven)}.", data)
    if kvar := {command.device: round(command.value, 2) for command in of("vars")}:
        yield Event("command", f"Set points to {some(kvar)}.", {"action": "vars", "kvar": kvar})
    if curved := [command.device for command in of("curve")]:  # the decision has their points
        yield Event("command", f"Curves to {some(curved)}.", {"action": "curve", "devices": curved})
    if kw := {c.device: round(c.value, 1) if c.value < np.inf else None for c in of("limit")}:
        text = "Limit on" if any(each is not None for each in kw.values()) else "No more limit on"
        yield Event("command", f"{text} the watts of {some(kw)}.", {"action": "limit", "kw": kw})
    if names := [command.device for command in of("restore")]:
        text = f"Putting back what vvcd no longer uses on {some(names)}."
        yield Event("command", text, {"action": "restore", "devices": names})
    if released := [command.device for command in of("release")]:
        yield handing_back(released)


def withheld(station: Station, plan: Plan, commands: list[Command]) -> Iterator[Event]:
    """Curves that a decision announces, and that the limiter does not let through."""
    sent = {command.device for command in commands if command.action == "curve"}
    if names := [n for n, i in station.inverters.items() if i in plan.curves and n not in sent]:
        text = f"The limiter withheld the curves for {some(names)}."
        yield Event("outcome", text, {"action": "curve", "result": "failed", "devices": names})


def tally(station: Station, plan: Plan, commands: list[Command]) -> Counter[str]:
    """Escalations by cause, and set points as "writes", "curves" or "renewals"."""
    counts = Counter([plan.escalation] if plan.escalation else [])
    for command in commands:
        if command.action == "vars":
            renewal = plan.kvar is None or np.isnan(plan.kvar[station.inverters[command.device]])
            counts["renewals" if renewal else "writes"] += 1
        elif command.action == "curve":
            counts["curves"] += 1
        elif command.action == "hold" and command.device in station.inverters:
            counts["renewals"] += 1
    return counts


def handing_back(names: list[str]) -> Event:
    text = f"Handing back {some(names)} to local control."
    return Event("command", text, {"action": "release", "devices": names})


def outcome_events(outcomes: Iterable[Outcome]) -> list[Event]:
    """One for each set of devices that fared alike. Routine commands that were done have none."""
    alike: dict[tuple[str, str, str, str], list[str]] = {}
    for command, result, detail, cause in outcomes:
        if result != "done" or command.action in ("step", "release"):
            alike.setdefault((command.action, result, detail, cause), []).append(command.device)
    return [
        Event(
            "outcome",
            f"{action.capitalize()} {some(names)}: {result}{detail and f' ({detail})'}.",
            {"action": action, "result": result, "devices": names}
            | ({"cause": cause} if cause else {}),
        )
        for (action, result, detail, cause), names in alike.items()
    ]


def some(names: Collection[str]) -> str:
    """A few of many names, for a message."""
    shown = ", ".join(list(names)[:4])
    return f"{shown} and {len(names) - 4} more" if len(names) > 4 else shown
