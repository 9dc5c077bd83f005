"""Strategy `adaptive` as timelines, scored on the plant's true voltages."""

import json
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest

from tests.control.adaptive.support import states
from tests.control.support import alarms_of, day_of, make_site, steps_in, variant
from tests.faults.small import TAPS, small_site
from tests.support import CASE, spread_day
from vvcd.service.binding import load_station
from vvcd.site import Level
from vvcd_sim.days.file import read_day
from vvcd_sim.study.bench import Bench
from vvcd_sim.study.run import run_study

BANK = """
New Capacitor.bank bus1=844 kv=24.9 kvar=240
New CapControl.bank capacitor=bank element=line.842_844 type=voltage ptratio=120 on=110 off=129
"""


@pytest.mark.parametrize(
    ("dispatch", "plant", "error_pct", "most"),
    [("setpoint", "feeder.dss", 0, (0, 5, 52)), ("curve", "as-built.dss", 0.2, (20, 6, 60))],
)
def test_cloudy_hours_stay_in_band_with_few_steps(
    shared, tmp_path, dispatch, plant, error_pct, most
):
    site = make_site(tmp_path, dispatch=dispatch)
    study = run_study(
        site,
        read_day(spread_day(CASE / "feeder.dss", "summer-broken", tmp_path)),
        plant_path=CASE / plant,
        meter_error_pct=error_pct,
        start_s=12 * 3600,
        duration_s=2 * 3600,
        warm_up_s=900,
    )
    score = study.summary
    figures = score["violation_s"], score["tap_steps"], score["loss_kwh"]
    assert all(f <= limit for f, limit in zip(figures, most, strict=True)), json.dumps(score)


async def test_a_capacitor_opens_at_light_load_and_waits_to_discharge(tmp_path):
    site = variant(tmp_path, "BatchEdit PVSystem..* enabled=no" + BANK)
    bench = Bench(site, day_of((0, 0.05, 0), (60, 0.05, 0), (70, 0.7, 0)))
    closed = []
    for _ in range(120):
        await bench.step()
        closed.append(bench.plant.points["bank"].position)
    assert closed[0] == closed[-1] == 1
    assert 10 * closed.count(0) >= site.capacitor[0].discharge_s


@pytest.mark.parametrize(
    ("dull", "bright"),
    [((1000, 0.7, 0.1), (1600, 0.25, 1)), ((1000, 0.6, 0), (1450, 0.2, 1))],
    ids=["steady", "so steep that the watts squeeze out the vars"],
)
async def test_a_ramp_wakes_the_var_loop_and_then_escalates(tmp_path, dull, bright):
    bench = Bench(make_site(tmp_path, dispatch="setpoint"), day_of((0, *dull[1:]), dull, bright))
    await bench.run(1000)
    highest, events = [], []
    for _ in range(70):
        events += await bench.step()
        highest.append(bench.plant.state.v_max_pu)
    # Fixed vars that run out between two polls let the ramp through until the next one.
    assert max(highest) < 1.052
    assert not any(min(pair) > 1.0501 for pair in pairwise(highest))
    assert not bench.plant.state.out_of_band
    assert any(step["escalated"] for step in steps_in(events))
    assert bench.cycle.status().counts.escalations["overvoltage"] >= 1


async def test_set_points_keep_ahead_of_a_load_that_presses_them_on_the_margin(tmp_path):
    loads = "BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=0"
    site = variant(tmp_path, loads, dispatch="setpoint", objective="energy")
    bench = Bench(site, day_of((0, 0.5, 0), (200, 0.5, 0), (1400, 0.7, 0)))
    await bench.run(200)
    assert 0.9499 < min(state.v_min_pu for state in await states(bench, 1200)) < 0.954


async def test_a_steady_feeder_gets_renewals_and_little_else(tmp_path):
    site = make_site(tmp_path, dispatch="setpoint")
    bench = Bench(site, day_of((0, 0.6, 0.3)))
    await bench.run(1000)
    before = bench.cycle.status().counts
    assert not steps_in(await bench.run(1000))
    after = bench.cycle.status().counts
    assert after.setpoint_writes < before.setpoint_writes + 2 * len(site.inverter)
    assert after.lease_renewals > before.lease_renewals
    assert all(bench.plant.points[entry.name].setpoint_kvar is not None for entry in site.inverter)


async def test_a_band_that_cannot_be_held_raises_an_alarm_and_does_not_hunt(tmp_path):
    bench = Bench(make_site(tmp_path, v_min_pu=0.99, v_max_pu=1.03), day_of((0, 0.95, 0)))
    await bench.run(1000)
    assert not steps_in(await bench.run(2000))
    (alarm,) = alarms_of(bench, "out_of_band")
    assert alarm.subject in bench.plant.nodes
    assert alarm.subject in alarm.message


async def test_taps_do_not_chase_a_flickering_load_but_follow_its_drop(tmp_path):
    site = variant(tmp_path, "BatchEdit PVSystem..* enabled=no", v_min_pu=0.985)
    loads = np.random.default_rng(1).normal(0.7, 0.012, 121)
    flicker = [(60 * minute, load, 0) for minute, load in enumerate(loads)]
    bench = Bench(site, day_of(*flicker, (7230, 0.7, 0), (7240, 0.4, 0)))
    await bench.run(1800)
    assert len(steps_in(await bench.run(5440))) <= 20
    assert alarms_of(bench, "out_of_band")
    assert steps_in(await bench.run(20))
    await bench.run(180)
    assert not bench.plant.state.out_of_band


async def test_the_energy_objective_lowers_the_voltage_and_the_import(tmp_path):
    imports = {}
    for objective in ("loss", "energy"):
        (tmp_path / objective).mkdir()
        site = variant(
            tmp_path / objective,
            "BatchEdit Load..* model=4 cvrwatts=0.6 cvrvars=0",
            objective=objective,
        )
        bench = Bench(site, day_of((0, 0.4, 0)))
        await bench.run(1200)
        assert not bench.plant.state.out_of_band
        imports[objective] = bench.plant.state.import_kw
    assert imports["energy"] < 0.985 * imports["loss"]


async def test_the_energy_objective_holds_the_band_on_a_branched_feeder(shared, tmp_path):
    site = make_site(tmp_path, shared / "feeders/ieee123-pv.dss", objective="energy")
    bench, lowest = Bench(site, day_of((0, 0.5, 0), (1800, 0.55, 0))), []
    for _ in range(100):
        await bench.step()
        lowest.append(bench.plant.state.v_min_pu)
    assert 0.9499 < min(lowest) <= lowest[-1] < 0.955


@pytest.mark.parametrize("strategy", ["adaptive", "shi-baran"])
async def test_with_no_inverter_taps_and_a_capacitor_hold_the_band(tmp_path, strategy):
    site = variant(tmp_path, "BatchEdit PVSystem..* enabled=no" + BANK, strategy=strategy)
    bench = Bench(site, day_of((0, 0.1, 0), (900, 0.1, 0), (4500, 0.6, 0)))
    await bench.run(900)
    assert not bench.plant.state.out_of_band
    await bench.run(4500)
    assert not bench.plant.state.out_of_band
    assert bench.plant.points["bank"].position == 1
    assert bench.cycle.status().in_control


@pytest.mark.parametrize("strategy", ["adaptive", "shi-baran"])
async def test_with_no_tap_changer_vars_hold_the_band(tmp_path, strategy):
    site = variant(tmp_path, "BatchEdit RegControl..* enabled=no", strategy=strategy)
    bench = Bench(site, day_of((0, 0.5, 0)))
    assert bench.plant.state.out_of_band
    await bench.run(400)
    assert not bench.plant.state.out_of_band


async def test_a_level_has_its_own_band_and_ignored_buses_have_none(tmp_path):
    level = Level(kv=24.9, v_min_pu=0.96, v_max_pu=1.02)
    site = make_site(tmp_path, level=[level], ignore_buses=["890"])
    bench = Bench(site, day_of((0, 0.5, 0)))
    await bench.run(600)
    assert 0.96 < bench.plant.state.v_min_pu < bench.plant.state.v_max_pu < 1.0201
    assert not any(node.node.startswith("890.") for node in bench.cycle.profile())


async def test_regulators_in_cascade_are_not_played_against_each_other(shared, tmp_path):
    site = make_site(tmp_path, shared / "feeders/public/34Bus/ieee34Mod1.dss")
    bench = Bench(site, day_of((0, 0.85, 0), (900, 0.85, 0), (4500, 1, 0), (8100, 0.85, 0)))
    await bench.run(900)
    assert len(steps_in(await bench.run(7200))) < 45


def test_an_ungrounded_bus_off_its_neutral_has_no_band(shared, tmp_path):
    station = load_station(make_site(tmp_path, shared / "feeders/public/37Bus/ieee37.dss"))
    watched = {station.feeder.nodes[node] for node in station.band.watched}
    assert "799r.1" in watched
    assert "799.1" not in watched


async def test_a_deep_sag_is_mended_though_the_taps_could_not_move_at_first():
    """What the first decision had to leave must not make every later step too dear."""
    taps = {name: {"tap_max": None, "dwell_s": 5, "steps_per_hour": 30} for name in TAPS}
    bench = Bench(small_site(**taps), day_of((0, 0.6, 0), (9000, 0.62, 0)))
    await bench.run(60)
    follower = bench.cycle._controller.follower
    bench.plant.dss("vsource.source.pu=0.88")
    with patch.object(type(follower), "waiting", "it is checking"):
        await bench.run(20)
    assert bench.plant.state.v_min_pu < 0.9
    await bench.run(180)
    assert not bench.plant.state.out_of_band
