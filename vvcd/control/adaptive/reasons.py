"""Why a plan was chosen: a code with figures, and the words for it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive.candidates import Candidate
from vvcd.control.adaptive.cost import BANDWIDTH, MEAN
from vvcd.control.adaptive.history import HORIZON_H
from vvcd.control.adaptive.scenarios import GONE, NAMES, NOW
from vvcd.control.plan import Authority, Move, Plan, differ, tap_decision, var_decision
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats
from vvcd.values import Alarm, Event

_HANDED_BACK = "the devices' own controls do better than any plan that vvcd has found"
_LIMITS = {
    "overvoltage": "the top of the band at {}",
    "undervoltage": "the foot of the band at {}",
    "reduction": "the voltage that the reduction asks for",
    "wear": "the bandwidth of the regulator at {}",
    "rating": "the rating of {}",
    "power_factor": "the power factor at the head",
}


class Binding(NamedTuple):
    """The limit that costs a plan most."""

    kind: str  # a key of _LIMITS
    element: str  # a node, a line or a transformer; empty for the head
    scenario: str

    @staticmethod
    def of(station: Station, candidate: Candidate) -> "Binding | None":
        limits, nodes, flows = candidate.score.limits, station.feeder.nodes, station.loading.names
        if not candidate.score.penalty_kwh:
            return None
        place = np.unravel_index(limits.penalty_kwh.argmax(), limits.excess.shape)
        column, scenario = int(limits.column[place]), NAMES[place[0]]
        if limits.kind[place] == MEAN:
            return Binding("reduction", "", scenario)
        if limits.kind[place] == BANDWIDTH:
            return Binding("wear", nodes[column], scenario)
        if column < len(nodes):
            kind = "overvoltage" if limits.side[place] > 0 else "undervoltage"
            return Binding(kind, nodes[column], scenario)
        if column - len(nodes) < len(flows):
            return Binding("rating", flows[column - len(nodes)], scenario)
        return Binding("power_factor", "", scenario)


class Reason(NamedTuple):
    cause: str  # what woke the loop
    code: str  # what the change is for; with no change, the cause
    saves_kw: float  # of the objective and of lost watts, against the plan in force
    relieves_kwh: float  # of the penalties
    price_kwh: float
    binds: Binding | None
    failure: str

    @staticmethod
    def of(
        station: Station,
        state: FeederState,
        cause: str,
        kept: Candidate,
        chosen: Candidate,
        failure: str,
    ) -> "Reason":
        saves_kwh = kept.score.energy_kwh - chosen.score.energy_kwh
        relieves_kwh = kept.score.penalty_kwh - chosen.score.penalty_kwh
        code = cause if chosen is kept else station.site.control.objective
        if relieves_kwh > max(saves_kwh, 0) and (pressing := Binding.of(station, kept)):
            code = pressing.kind
        elif saves_kwh <= 0 and (chosen.settings.taken & ~kept.settings.taken).any():
            code = "takeover"
        seen_pu, is_for_saving = station.band.witnessed_pu(state), saves_kwh > max(relieves_kwh, 0)
        if not (chosen is kept or is_for_saving or station.band.holds(seen_pu)):
            code = station.band.side(seen_pu)
        price_kwh, binds = chosen.price_kwh - kept.price_kwh, Binding.of(station, chosen)
        return Reason(cause, code, saves_kwh / HORIZON_H, relieves_kwh, price_kwh, binds, failure)

    def side(self, taps_move: bool) -> str | None:
        """The side of the band that the taps move for, or that presses now though they stay."""
        binds_now = self.binds and self.binds.scenario == NAMES[NOW] and self.binds.kind
        kind = self.code if taps_move else binds_now
        return kind if kind in ("overvoltage", "undervoltage") else None

    def added_to(self, event: Event) -> Event:
        text = event.message
        if self.saves_kw:
            text += f" It {'saves' if self.saves_kw > 0 else 'costs'} {abs(self.saves_kw):,.2f} kW."
        if binds := self.binds:
            when = "" if binds.scenario == NAMES[NOW] else f', in scenario "{binds.scenario}"'
            text += f" It is held back by {_LIMITS[binds.kind].format(binds.element)}{when}."
        if self.failure:
            text += f" The search broke off: {self.failure}."
        figures = {k: round(getattr(self, k), 3) for k in ("saves_kw", "relieves_kwh", "price_kwh")}
        data = {"cause": self.cause, **figures, "binds": binds and binds._asdict()}
        return Event(event.kind, text, event.data | data)


def decisions(
    station: Station,
    state: FeederState,
    reason: Reason,
    plan: Plan,
    move: Move | None,
    kept: Candidate,
    chosen: Candidate,
) -> Iterator[Event]:
    """One for each kind of device that changes, and for each loop that ran on its schedule."""
    v_pu, events = chosen.outcome.v_pu[NOW], []
    data = {"loop": "var", "reason": reason.code, "escalated": False}
    was, will = (each.settings.held.any() | each.settings.taken.any() for each in (kept, chosen))
    was_v, will_v = kept.settings.set_v, chosen.settings.set_v
    if (was or (differ(was_v, will_v).any() and not plan.set_v)) and not will:
        events.append(
            Event("decision", f"Hands back, as {_HANDED_BACK}.", data | {"hands_back": True})
        )
    if move and station.steppers:
        set_v = {i: (was_v[i], will_v[i]) for i in plan.set_v if differ(was_v, will_v)[i]}
        events.append(tap_decision(station, state, move, v_pu, set_v))
    kvar = np.full(len(state.kw), np.nan) if plan.kvar is None else plan.kvar.copy()
    kvar[list(plan.curves)] = chosen.outcome.output_kva[NOW, list(plan.curves)].imag
    if reason.cause == "schedule" or not np.isnan(kvar).all():
        events.append(var_decision(station, state, reason.code, kvar, v_pu, plan.curves))
    if plan.limit_kw is not None:
        limit_kw = chosen.settings.limit_kw
        data |= {"limited": int(np.isfinite(limit_kw).sum())}
        events.append(Event("decision", _curtailment(station, limit_kw), data))
    return map(reason.added_to, events)


def _curtailment(station: Station, limit_kw: Floats) -> str:
    if not (limited := np.isfinite(limit_kw)).any():
        return "Curtailment: no limit on watts is needed any more."
    share = limit_kw[limited].sum() / station.network.peak_kw[limited].sum()
    return (
        f"Curtailment, as vars and taps cannot hold the band: limits {limited.sum()} of the "
        f"inverters to {share:.0%} of their peak output."
    )


def handed_back(station: Station) -> dict[str, str]:
    return dict.fromkeys([*station.inverters, *station.steppers], _HANDED_BACK)


def alarms(
    station: Station, state: FeederState, authority: Authority, chosen: Candidate, failure: str
) -> Iterator[Alarm]:
    if failure:
        text = "vvcd keeps the plan in force or hands back, as its search for a better one failed"
        yield Alarm("no_plan", "", f"{text}: {failure}.")
    seen_pu = state.both_pu.max(axis=0)
    node = int((seen_pu - station.band.high_pu).argmax())
    high_pu = station.band.high_pu[node] + BAND_TOLERANCE_PU
    v_pu = chosen.outcome.both_pu[..., node].max(axis=0)
    if not (authority.acting and min(seen_pu[node], v_pu[NOW]) > high_pu > v_pu[GONE]):
        return
    mend = "Set curtail = true under [control] to let vvcd give up watts."
    if authority.may_curtail:
        if chosen.settings.taken.all() and authority.readings.flags("takes_limit").all():
            return
        mend = "Too few inverters take a limit on watts from vvcd: see `vvcd check --live`."
    text = (
        f"Node {station.feeder.nodes[node]} rises above the band in the sun, and neither vars nor "
        f"taps bring it back. {mend}"
    )
    yield Alarm("no_room", "", text)
