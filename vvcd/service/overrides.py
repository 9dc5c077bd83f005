"""What an operator may tell the controller. Each gives the event that records the order."""

from math import inf

from vvcd.control.controller import Controller
from vvcd.errors import InputError, suggest
from vvcd.values import Event


def clear(controller: Controller, device: str, now_s: float) -> Event:
    """End a lock-out or the wait after a step by hand, or write off a former device."""
    ledger, steppers = controller.limiter.ledger, controller.limiter.steppers
    names = [*ledger.inhibited("locked_out"), *(n for n in ledger.former if ledger[n].is_open)]
    names += steppers.kept_off(now_s)
    name = next((name for name in names if name.lower() == device.lower()), None)
    if name is None:
        mend = suggest(device, names) if names else "No device is."
        raise InputError(f'"{device}" is not locked out. {mend}')
    text = f"The lock-out of {name} is ended"
    if name in ledger.former and ledger[name].is_open:
        ledger.forget(name)
        text = f"{name} is written off"
    elif "locked_out" not in ledger[name].inhibits:
        steppers.guards[name].kept_off_until_s = -inf
        text = f"{name} may be moved again"
    else:
        ledger.lift(name, ["locked_out"])
        controller.limiter.failures.forget([name])
    return Event("cleared", text, {"device": name})


def state_switch(controller: Controller, name: str, closed: bool | None) -> Event:
    """Take an operator's word for a switch's position; None withdraws it."""
    line = controller.follower.state(name, closed)
    text = f"{line} is stated to be {'closed' if closed else 'open'}"
    if closed is None:
        text = f"The stated position of {line} is withdrawn"
    return Event("mode", text, {"switch": line, "closed": closed})


def reduce(controller: Controller, percent: float, for_s: float, who: str, now_s: float) -> Event:
    """0 ends it."""
    controller.reduction.order(percent, for_s, who, now_s)
    text = f"A voltage reduction of {percent:g}% for {for_s / 60:.4g} minutes"
    data = {"order": "reduce", "percent": percent, "for_s": for_s if percent else 0}
    return Event("mode", text if percent else "An end to the voltage reduction", data)
