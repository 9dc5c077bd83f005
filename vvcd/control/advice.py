"""What vvcd would do to each device, while it only advises."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import isfinite

from vvcd.control.plan import Plan
from vvcd.control.station import Station
from vvcd.grid.model import Floats
from vvcd.values import Curve


@dataclass(frozen=True)
class Advice:
    """By device. Each loop's advice stands until that loop next decides."""

    curves: Mapping[str, Curve] = field(default_factory=dict)
    kvar: Mapping[str, float] = field(default_factory=dict)
    limit_kw: Mapping[str, float] = field(default_factory=dict)
    targets: Mapping[str, int] = field(default_factory=dict)  # of the steppers that would move
    set_v: Mapping[str, float] = field(default_factory=dict)

    def after(self, station: Station, plan: Plan) -> "Advice":
        if not plan.decisions:
            return self
        advice, inverters, steppers = self, station.inverters, station.steppers
        loops = {event.data.get("loop"): event.data for event in plan.decisions}
        if "var" in loops:
            advice = replace(
                advice,
                curves={name: plan.curves[i] for name, i in inverters.items() if i in plan.curves},
                kvar=_finite(inverters, plan.kvar),
                limit_kw=_finite(inverters, plan.limit_kw),
            )
        if "tap" in loops:
            advice = replace(advice, targets=loops["tap"]["targets"])
        set_v = {name: plan.set_v[i] for name, i in steppers.items() if i in plan.set_v}
        return replace(advice, set_v={**self.set_v, **set_v})


def _finite(inverters: Mapping[str, int], values: Floats | None) -> dict[str, float]:
    if values is None:
        return {}
    return {name: float(values[i]) for name, i in inverters.items() if isfinite(values[i])}
