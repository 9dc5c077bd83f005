"""What a strategy is given, and what it gives back."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from vvcd.control.capacity import Ratings, var_limits_kvar
from vvcd.control.columns import Columns
from vvcd.control.station import Station
from vvcd.controls import NOTHING
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import Bools, Floats, Ints, Phasors
from vvcd.values import SAME_VOLTAGE, Alarm, Curve, Event, Loop, SetVoltage

MOVE_LIFE_S = 180  # a move that is not finished by then was planned for another feeder state


def differ(first_v: Floats, second_v: Floats) -> Bools:
    """Of two arrays of set voltages."""
    return np.asarray(np.abs(first_v - second_v) > SAME_VOLTAGE * first_v)


@dataclass(frozen=True, eq=False)
class Authority:
    """What the limiter would let through now."""

    acting: bool  # False in advisory mode, where nothing follows a plan
    ratings: Ratings
    free: Bools  # the inverters that take a new set point, or a new curve, now
    setpoint_kvar: Floats  # in force, or the flat part of vvcd's curve; NaN for none
    lowest: Ints  # the positions that each stepper may go to
    highest: Ints
    can_lower: Bools  # in this very cycle
    can_raise: Bools
    readings: Columns  # of each inverter that is vvcd's to command
    takes_curves: Bools  # in place of set points
    budget_used: Floats  # the share of its curves that each has had
    held: Bools  # the steppers that vvcd holds, or may take
    most_kvar: Floats  # either way, to spare its owner's watts; infinite if there is no need
    may_curtail: bool = False
    may_hand_back: bool = True  # not while a tap on its own control would chase a dead bus
    # By stepper, for those that are driven so, each with the range that is allowed now.
    set_voltages: Mapping[int, SetVoltage] = field(default_factory=dict)
    mean_pu: float | None = None  # what the load-weighted voltage is to be, in a reduction
    set_voltages_used: Floats | float = 0  # the share of its changes that each has had

    @property
    def driven(self) -> Bools:
        """The steppers that keep their own control, and are driven by its set voltage."""
        return ~np.isnan(self.of_set_voltages("now_v"))

    def of_set_voltages(self, key: str) -> Floats:
        """By stepper; NaN for one that is not driven so."""
        values = np.full(len(self.lowest), np.nan)
        values[list(self.set_voltages)] = [getattr(it, key) for it in self.set_voltages.values()]
        return values

    @property
    def steered(self) -> Bools:
        """The free inverters, and those that must only wait for their next curve."""
        return self.free | self.takes_curves

    @cached_property
    def out_of_curves(self) -> Bools:
        """The inverters that have had as many curves as the hour or the day allows."""
        return self.takes_curves & (self.budget_used >= 1)

    def without(self, inverters: Collection[int]) -> "Authority":
        if not inverters:
            return self
        kept = ~np.isin(np.arange(len(self.free)), list(inverters))
        return replace(self, free=self.free & kept, takes_curves=self.takes_curves & kept)

    def limits_kvar(self, kw: Floats) -> tuple[Floats, Floats]:
        """Zero for an inverter that is not free."""
        lowest, highest = var_limits_kvar(self.ratings, kw)
        most = np.where(self.free, self.most_kvar, 0)
        return np.maximum(lowest, -most), np.minimum(highest, most)

    def next_positions(self, positions: Ints, target: Ints) -> Ints:
        """Where the steppers will be after this cycle's steps towards `target`."""
        return (
            positions
            + (self.can_raise & (target > positions))
            - (self.can_lower & (target < positions))
        )


@dataclass(frozen=True, eq=False)
class Move:
    """Positions to reach, one step in each cycle."""

    target: Ints
    moving: Bools
    reason: str
    escalated: bool
    decided_s: float

    def remaining(self, positions: Ints, authority: Authority, now_s: float) -> "Move | None":
        """This move, while it is unfinished and every stepper in it can still do its part."""
        left = self.moving & (self.target != positions)
        allowed = (authority.lowest <= self.target) & (self.target <= authority.highest)
        alive = authority.acting and now_s - self.decided_s < MOVE_LIFE_S
        return self if alive and left.any() and allowed[left].all() else None

    def goal(self, positions: Ints) -> Ints:
        return np.where(self.moving, self.target, positions)


class Expected(NamedTuple):
    """The feeder at its present load and sun, once a decision has been carried out."""

    point: OperatingPoint
    v_pu: Floats
    output_kva: Phasors  # of each inverter


@dataclass(frozen=True, eq=False)
class Plan:
    kvar: Floats | None = None  # new set points; NaN leaves an inverter as it is
    move: Move | None = None
    decisions: tuple[Event, ...] = ()
    escalation: str | None = None  # its cause
    curves: Mapping[int, Curve] = field(default_factory=dict)  # new ones, by inverter
    vars_first: Bools | None = None  # for the new set points and curves
    limit_kw: Floats | None = None  # new limits; NaN leaves one as it is, and infinity lifts it
    set_v: Mapping[int, float] = field(default_factory=dict)  # set voltages, by stepper
    # What stands for as long as each plan says so.
    left_alone: Mapping[str, str] = field(default_factory=dict)  # devices, and why
    alarms: tuple[Alarm, ...] = ()
    held_back_kw: Floats | None = None  # by inverter; an estimate
    expected: Expected | None = None  # when the tap loop is due, which weighs every device

    @property
    def curtailed_kw(self) -> float:
        return 0.0 if self.held_back_kw is None else float(self.held_back_kw.sum())


class Strategy(Protocol):
    def decide(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Plan: ...


_CAUSES = {
    "schedule": "on schedule",
    "loss": "to cut loss",
    "energy": "to save energy",
    "overvoltage": "against a high voltage",
    "undervoltage": "against a low voltage",
    "ramp": "as the sun has changed",
    "takeover": "to take inverters over",
    "load": "as the load has changed",
    "devices": "as the devices have changed",
    "reduction": "for the voltage reduction",
    "wear": "to spare a regulator's own steps",
    "rating": "against an overload",
    "power_factor": "for the power factor at the head",
}


def var_decision(
    station: Station,
    state: FeederState,
    reason: str,
    kvar: Floats,
    expected_pu: Floats,
    curves: Mapping[int, Curve] | None = None,
) -> Event:
    """What the Var loop saw, what it did and why. Some of `kvar` may go out as `curves`."""
    changed = ~np.isnan(kvar)
    total = float(np.where(changed, kvar, state.kvar).sum())
    did = "left the set points"
    if changed.any():
        which = "1 inverter" if changed.sum() == 1 else f"{changed.sum()} inverters"
        did = f"set {which}"
        if curves:
            did += f", {'each' if len(curves) == changed.sum() else len(curves)} with a curve"
        did += f", to take all vars from {_signed(state.kvar.sum())} to {_signed(total)} kvar"
    data: dict[str, object] = {"loop": "var", "reason": reason, "escalated": False}
    data |= {"inverters": int(changed.sum()), "kvar": round(total, 1)}
    if curves:
        data["curves"] = {n: curves[i].data() for n, i in station.inverters.items() if i in curves}
    return _decision(station, state, f"Var loop, {_CAUSES[reason]}", did, expected_pu, data)


def _signed(kvar: float) -> str:
    return f"{kvar:+.0f}" if round(kvar) else "0"


def tap_decision(
    station: Station,
    state: FeederState,
    move: Move,
    expected_pu: Floats,
    set_v: Mapping[int, tuple[float, float]] = NOTHING,
) -> Event:
    """What the tap loop saw, what it did and why. `set_v` has each change, as from and to."""
    positions = state.point.positions
    moves = {name: i for name, i in station.steppers.items() if move.moving[i]}
    steps = [f"{name} from {positions[i]} to {move.target[i]}" for name, i in moves.items()]
    volts = {
        entry.name: [round(each / entry.pt_ratio, 2) for each in change]
        for entry in station.site.tap_changer
        if (change := set_v.get(station.steppers[entry.name]))
    }
    sets = [f"{name} from {was:g} V to {will:g} V" for name, (was, will) in volts.items()]
    done = [
        f"{verb} {', '.join(what)}" for verb, what in (("moves", steps), ("sets", sets)) if what
    ]
    did = " and ".join(done) or "found no better setting"
    if not done and move.reason == "schedule":
        did = "left the taps"
    why = f"Tap loop, {_CAUSES[move.reason]}"
    if move.escalated:
        why = f"Escalation, as vars ran out {_CAUSES[move.reason]}"
    data = {"loop": "tap", "reason": move.reason, "escalated": move.escalated}
    data |= {"targets": {name: int(move.target[i]) for name, i in moves.items()}}
    if volts:
        data["set_voltages"] = {name: will for name, (_, will) in volts.items()}
    return _decision(station, state, why, did, expected_pu, data)


def _decision(
    station: Station,
    state: FeederState,
    why: str,
    did: str,
    expected_pu: Floats,
    data: dict[str, object],
) -> Event:
    watched, nodes = station.band.watched, station.feeder.nodes
    seen, expected = station.band.witnessed_pu(state)[watched], expected_pu[watched]
    low, high = nodes[watched[seen.argmin()]], nodes[watched[seen.argmax()]]
    message = (
        f"{why}: saw between {seen.min():.4f} pu at {low} and {seen.max():.4f} at {high}; {did}; "
        f"expects between {expected.min():.4f} and {expected.max():.4f}."
    )
    voltages = {"v_min_pu": round(float(seen.min()), 5), "v_max_pu": round(float(seen.max()), 5)}
    return Event("decision", message, data | voltages)
