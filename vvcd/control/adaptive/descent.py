"""Descend through neighbouring tap settings, each judged with its own best vars."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vvcd.control.adaptive.optimiser import TOLERANCE_PU, Forecast
from vvcd.control.adaptive.program import VarProgram
from vvcd.control.plan import Authority
from vvcd.control.station import Station
from vvcd.grid.model import Floats, Ints

MAX_ROUNDS = 10  # each moves a stepper by one step at most; a longer way takes another search
# Where high and low nodes pull against each other, every change of load would tip the balance.
# So each step must also gain this share of all that it shifts among the nodes under pressure.
HYSTERESIS = 0.2
MAX_TRIED = 24  # in each round, of the settings whose lower bound still promises a gain

Scenario = tuple[float, VarProgram]  # its weight, and the Var problem in some sun


def descend(
    station: Station,
    moves: Ints,
    authority: Authority,
    now: Forecast,
    scenarios: Sequence[Scenario],
    price_kw: Floats,
    hysteresis: float = HYSTERESIS,
) -> Ints:
    """The cheapest setting found. It costs the scenarios' weighted sum and a price per step."""
    network = station.network
    flow, objective = network.flow, station.site.control.objective
    start = best = now.point.positions
    volts = now.volts
    base_kw = flow.objective_kw(now.point, volts, objective)
    answers = [program.solve(program.room()) for _, program in scenarios]
    weights = np.array([weight for weight, _ in scenarios])
    best_kw = weights @ [answer.cost_kw for answer in answers]
    for (weight, program), answer in zip(scenarios, answers, strict=True):
        shifted = np.abs(program.room(network.reach_pu) - answer.room)
        stirred = np.minimum(shifted, answer.taken) @ answer.taken * program.stiffness_kw
        price_kw = price_kw + hysteresis * weight * stirred
    for _ in range(MAX_ROUNDS):
        settings = best + moves
        allowed = (settings >= authority.lowest) & (settings <= authority.highest)
        settings = settings[(allowed | (moves == 0)).all(axis=1)]
        if not len(settings):
            break
        batch = replace(now.point, positions=settings)
        solved = flow.solve(batch, volts, TOLERANCE_PU)
        fixed_kw = flow.objective_kw(batch, solved, objective) - base_kw
        fixed_kw += np.abs(settings - start) @ price_kw
        shift_pu = np.abs(solved) - np.abs(now.volts)
        rooms = [program.room(shift_pu) for _, program in scenarios]
        least_kw, most_kw = fixed_kw + sum(
            weight * np.array(program.guess_kw(answer, room, settings - best))
            for (weight, program), answer, room in zip(scenarios, answers, rooms, strict=True)
        )
        previous = best
        hopeful = np.flatnonzero(least_kw < best_kw)  # never NaN, a setting with no solution
        for i in hopeful[np.argsort(most_kw[hopeful])][:MAX_TRIED]:
            if least_kw[i] >= best_kw:
                continue
            tried = [
                program.solve(room[i], settings[i] - start)
                for (_, program), room in zip(scenarios, rooms, strict=True)
            ]
            cost_kw = fixed_kw[i] + weights @ [answer.cost_kw for answer in tried]
            if cost_kw < best_kw:
                best, best_kw, answers, volts = settings[i], cost_kw, tried, solved[i]
        if best is previous:
            break
    return best
