"""Shi and Baran's method, judged by OpenDSS and by an optimiser that is not ours."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.control.support import (
    CASE_1_TAPS,
    Truth,
    day_of,
    local_kvar,
    make_site,
    steps_in,
    var_problem,
)
from vvcd.control.capacity import Ratings, var_limits_kvar
from vvcd.control.groups import share_kvar
from vvcd.control.paper.gradient import compensate
from vvcd.control.paper.tap_search import TapSearch
from vvcd_sim.study.bench import Bench
from vvcd_sim.study.run import curves_asked


def in_band(v_pu):
    return v_pu.min() >= 0.9499 and v_pu.max() <= 1.0501


def test_case_1_the_gradient_gains_what_an_independent_optimiser_gains(station):
    truth, start = Truth(load=1, sun=0, taps=CASE_1_TAPS), local_kvar(station, 1)
    before_kw = truth.solve(start)[0]
    assert before_kw == pytest.approx(209.74, abs=0.01)

    def room(kvar):
        v_pu = truth.solve(kvar)[1]
        return 1e3 * np.concatenate([1.05005 - v_pu, v_pu - 0.95])

    ratings = station.network.rating_kva
    best = minimize(
        lambda kvar: 1e3 * (truth.solve(kvar)[0] - before_kw),
        start,
        method="SLSQP",
        bounds=list(zip(-ratings, ratings, strict=True)),
        constraints={"type": "ineq", "fun": room},
        options={"eps": 0.01, "ftol": 0.01, "maxiter": 60},
    )
    assert truth.solve(best.x)[0] == pytest.approx(209.25, abs=0.02)

    kvar, _ = compensate(var_problem(station, 1, 0, CASE_1_TAPS), start)
    after_kw, v_pu = truth.solve(kvar)
    assert before_kw - after_kw >= 0.9 * (before_kw - truth.solve(best.x)[0])
    assert in_band(v_pu)


async def test_case_2_vars_alone_clear_a_jump_in_pv_at_light_load(tmp_path):
    site = make_site(tmp_path, strategy="shi-baran", as_published=True)
    bench = Bench(site, day_of((0, 0.3, 0.3), (940, 0.3, 0.3), (950, 0.3, 0.62)))
    await bench.run(940)
    assert not bench.plant.state.out_of_band
    taps = bench.plant.state.positions
    events = await bench.run(260)
    assert bench.plant.state.v_max_pu > 1.055
    events += await bench.run(30)
    assert not bench.plant.state.out_of_band
    assert bench.plant.state.positions == taps
    assert not steps_in(events)


async def test_the_tap_loop_waits_for_a_whole_cycle_out_of_band_without_vars(tmp_path):
    site = make_site(tmp_path, strategy="shi-baran", as_published=True)
    bench = Bench(site, day_of((0, 0.3, 0.3), (1240, 0.3, 0.3), (1250, 0.3, 0.62)))
    await bench.run(1200)
    assert not steps_in(await bench.run(1500))
    steps = steps_in(await bench.run(60))
    assert steps
    assert {(step["reason"], step["escalated"]) for step in steps} == {("overvoltage", False)}


async def test_a_poll_that_finds_a_violation_runs_the_var_loop_at_once(tmp_path):
    site = make_site(tmp_path, strategy="shi-baran")
    bench = Bench(site, day_of((0, 0.3, 0.3), (340, 0.3, 0.3), (350, 0.3, 0.8)))
    await bench.run(350)
    assert not bench.plant.state.out_of_band
    events = await bench.run(10)
    assert bench.plant.state.out_of_band
    assert {e.data["reason"] for e in events if e.kind == "decision"} == {"overvoltage"}
    await bench.run(60)
    assert not bench.plant.state.out_of_band


@pytest.mark.parametrize(("as_published", "inside"), [(False, True), (True, False)])
async def test_it_aims_inside_the_band_unless_as_published(tmp_path, as_published, inside):
    site = make_site(tmp_path, strategy="shi-baran", as_published=as_published)
    bench = Bench(site, day_of((0, 0.3, 0.3), (290, 0.3, 0.3), (300, 0.3, 0.8)))
    await bench.run(360)
    assert not bench.plant.state.out_of_band
    assert (bench.plant.state.v_max_pu < 1.0455) == inside


async def test_it_sends_set_points_where_the_site_asks_for_curves(tmp_path):
    site = make_site(tmp_path, strategy="shi-baran", dispatch="curve")
    bench = Bench(site, day_of((0, 0.5, 0.5)))
    await bench.run(60)
    assert bench.cycle.status().counts.setpoint_writes >= len(site.inverter)
    assert curves_asked(bench.rack) == 0


def test_the_pruned_search_is_as_feasible_as_the_exhaustive_one(station):
    network, rng = station.network, np.random.default_rng(1)
    search = TapSearch(network, station.band, "loss")
    every = np.array(list(product(range(-2, 3), repeat=4)))
    compared = 0
    for load, sun in rng.uniform([0.2, 0], [0.7, 1], (60, 2)):
        taps = rng.integers([0, -3, -3, -3], [7, 6, 6, 6])
        problem = var_problem(station, load, sun, taps)
        volts, v_pu = problem.solve(0 * problem.kw)
        if station.band.holds(v_pu):
            continue
        _, violation, cost_kw = search.judge(problem.point, taps + every, volts, 0)
        if violation.min() > 0:
            continue
        found = search.search_once(problem.point, volts, 0, network.lowest, network.highest)
        assert in_band(Truth(load, sun, found.positions).solve(0 * problem.kw)[1])
        assert found.cost_kw <= 1.03 * cost_kw[violation == 0].min()
        assert found.tried < len(every)
        compared += 1
    assert compared >= 10


def test_the_search_goes_on_from_the_least_violation(station):
    network, taps = station.network, np.array([7, 6, 6, 6])
    problem = var_problem(station, 0.3, 0.8, taps)
    search = TapSearch(network, station.band, "loss")
    found = search.search(problem.point, None, 0, network.lowest, network.highest)
    assert np.abs(found.positions - taps).max() > 2
    assert in_band(Truth(0.3, 0.8, found.positions).solve(0 * problem.kw)[1])


def test_groups_are_of_one_phase_and_keep_far_inverters_apart(station):
    group = {name: station.groups.of_inverter[i] for name, i in station.inverters.items()}
    assert group["pv846b"] == group["pv848b"] != group["pv806b"]
    assert len({(number, name[-1]) for name, number in group.items()}) == station.groups.count


def test_a_total_is_shared_by_capacity():
    assert share_kvar(-30, np.array([10.0, 20, 30])).tolist() == [-5, -10, -15]
    assert share_kvar(5, np.zeros(2)).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("kw", "absorb", "inject"),
    [(4, 0, 0), (10, -12.5, 22), (60, -25, 44), (96, -25, 28), (101, 0, 0)],
)
def test_var_limits_follow_the_rating_and_the_low_output_rule(kw, absorb, inject):
    ratings = Ratings(*np.array([[100.0], [44], [25], [5], [20]]))
    limits = var_limits_kvar(ratings, np.array([kw], dtype=float))
    assert np.ravel(limits) == pytest.approx([absorb, inject])
