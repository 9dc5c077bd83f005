"""The paper's Table I, and its pruned tap search beside the exhaustive one."""

from dataclasses import replace
from itertools import product
from unittest.mock import patch

import numpy as np
from scipy.optimize import linprog

from tests.benchmarks.days import scratch
from tests.benchmarks.support import best_ms, table
from tests.control.support import CASE_1_TAPS, Truth, local_kvar, make_site, var_problem
from vvcd.control.adaptive.candidates import Candidates
from vvcd.control.adaptive.cost import Cost, furthest_pu
from vvcd.control.adaptive.program import Program
from vvcd.control.adaptive.response import Response, linear_model
from vvcd.control.adaptive.scenarios import NOW, steady
from vvcd.control.adaptive.settings import left_alone
from vvcd.control.adaptive.survey import full_authority, supposed_state
from vvcd.control.curves import Curves
from vvcd.control.paper.gradient import ENOUGH, compensate
from vvcd.control.paper.tap_search import TapSearch
from vvcd.grid.sensitivity import voltage_slopes
from vvcd.service.binding import load_station

POINTS = 300


def paper_station():
    with scratch() as folder:
        return load_station(make_site(folder))


def sequential_lp(problem, kvar):
    """Linearise, solve within move limits, and halve a limit when its step turns or fails."""
    network, band, watched = problem.network, problem.band, problem.band.watched
    flow, reach, last = network.flow, 0.1 * network.rating_kva, 0 * kvar
    volts, v_pu = problem.solve(kvar)
    count = 0
    while reach.max() > 0.1 and count < 100:
        count += 1
        point = problem.at(kvar)
        slopes = voltage_slopes(network, point, volts, np.eye(len(kvar)))[:, watched].T
        lowest = np.maximum(problem.lowest_kvar - kvar, -reach)
        highest = np.minimum(problem.highest_kvar - kvar, reach)
        step = linprog(
            network.gather(flow.objective_gradient(point, volts, "loss")),
            np.vstack([slopes, -slopes]),
            5e-5 + np.concatenate([(band.high_pu - v_pu)[watched], (v_pu - band.low_pu)[watched]]),
            bounds=np.column_stack([lowest, highest]),
        ).x
        solved, magnitudes = problem.solve(kvar + step, volts)
        gain_kw = flow.loss_kw(volts, point.positions) - flow.loss_kw(solved, point.positions)
        if gain_kw > 0 and band.holds(magnitudes):
            reach = np.where(step * last < 0, reach / 2, reach)
            kvar, volts, v_pu, last = kvar + step, solved, magnitudes, step
            if gain_kw < ENOUGH * network.peak_loss_kw / 10:
                break
        else:
            reach = reach / 2
    return kvar, count


class NoMargin(Cost):
    """It aims at the band's very edge, as the other methods do."""

    def _margin_pu(self, alone):
        return np.full(len(self.response.state.v_pu), 5e-5)


def quadratic_programs(station, problem, kvar):
    volts, v_pu = problem.solve(kvar)
    state = supposed_state(station, 1, 0)
    state = replace(state, point=problem.at(kvar), volts=volts, v_pu=v_pu, kvar=kvar)
    authority, scenarios = full_authority(station), steady(station, state)
    response = Response(
        station, state, station.ratings, scenarios, linear_model(station, state), 0 * kvar
    )
    empty, before = left_alone(state, authority), response.unanswered()
    now = replace(empty.with_curves(authority.free, Curves.level(kvar), 0), held=authority.held)
    candidates = Candidates(
        NoMargin(response, authority, before, furthest_pu(response, before)), now
    )
    with patch.object(Program, "solve", autospec=True, side_effect=Program.solve) as programs:
        best = candidates.with_best_vars(candidates.priced(now, before), authority.free)
    return best.outcome.output_kva[NOW].imag, programs.call_count


def table_one():
    station = paper_station()
    problem, start = var_problem(station, 1, 0, CASE_1_TAPS), local_kvar(station, 1)
    truth = Truth(1, 0, CASE_1_TAPS)
    before_kw, v_pu = truth.solve(start)
    rows = [["before", "", f"{v_pu.min():.3f} to {v_pu.max():.3f}", f"{before_kw:.3f} kW", "", ""]]
    for label, method in {
        "gradient (`shi-baran`)": lambda: compensate(problem, start),
        "sequential linear programming": lambda: sequential_lp(problem, start),
        "quadratic programs on groups (`adaptive`)": lambda: quadratic_programs(
            station, problem, start
        ),
    }.items():
        kvar, iterations = method()
        loss_kw, v_pu = truth.solve(kvar)
        span = f"{v_pu.min():.3f} to {v_pu.max():.3f}"
        gain = f"{before_kw - loss_kw:.3f} kW"
        rows.append(
            [label, iterations, span, f"{loss_kw:.3f} kW", gain, f"{best_ms(method):.1f} ms"]
        )
    return table(["", "iterations", "voltages, pu", "loss", "gain", "time"], rows)


def pruned_search():
    station, rng = paper_station(), np.random.default_rng(1)
    network = station.network
    search = TapSearch(network, station.band, "loss")
    every = np.array(list(product(range(-2, 3), repeat=4)))
    tried, given_up, missed = [], [], 0
    while len(tried) < POINTS:
        load, sun = rng.uniform([0.2, 0], [0.9, 1])
        taps = rng.integers([-2, -4, -4, -4], [9, 13, 13, 13])
        problem = var_problem(station, load, sun, taps)
        volts, v_pu = problem.solve(0 * problem.kw)
        if station.band.holds(v_pu):
            continue
        _, violation, cost_kw = search.judge(problem.point, taps + every, volts, 0)
        if not (violation == 0).any():
            continue
        found = search.search_once(problem.point, volts, 0, network.lowest, network.highest)
        tried.append(found.tried)
        if found.violation:
            missed += 1
        else:
            given_up.append(100 * (found.cost_kw / cost_kw[violation == 0].min() - 1))
    loss = f"{np.mean(given_up):z.3f}% on average, {max(given_up):z.2f}% at most"
    rows = [
        ["exhaustive", len(every), f"{POINTS} of {POINTS}", ""],
        ["pruned", f"{np.mean(tried):.0f} on average", f"{POINTS - missed} of {POINTS}", loss],
    ]
    return table(["search", "candidates tried", "band reached", "loss given up"], rows)
