"""The estimate, from registers alone, against the plant's true voltages."""

import numpy as np
import pytest

from tests.control.support import alarms_of, day_of, make_site, steps_in, variant
from tests.support import CASE
from vvcd_sim.days.day import Day
from vvcd_sim.study.bench import Bench

RISING = day_of((0, 0.5, 0.1), (3600, 0.8, 0.9))


def worst_error_pu(bench):
    true = dict(zip(bench.plant.nodes, bench.plant.state.voltages_pu, strict=True))
    return max(abs(node.pu - true[node.node]) for node in bench.cycle.profile())


def uneven_day():
    names = ["load", "pv", "load.l890a", "load.l844b", "load.l822a", "load.l860c"]
    return Day("uneven", [0], tuple(names), np.array([[0.7, 0.2, 0.95, 0.45, 0.5, 0.9]]))


@pytest.mark.parametrize(
    ("plant", "error_pct", "limit_pu"),
    [("feeder.dss", 0, 0.001), ("as-built.dss", 0, 0.002), ("as-built.dss", 0.2, 0.003)],
)
async def test_unmetered_nodes_are_estimated_too(site, plant, error_pct, limit_pu):
    bench = Bench(site, uneven_day(), plant_path=CASE / plant, meter_error_pct=error_pct)
    await bench.run(900)
    assert worst_error_pu(bench) < limit_pu
    assert not bench.cycle.status().alarms


async def test_the_source_voltage_is_measured_not_assumed(site, tmp_path):
    plant = tmp_path / "high.dss"
    plant.write_text(f'Redirect "{CASE / "feeder.dss"}"\nVsource.source.pu=1.035')
    bench = Bench(site, uneven_day(), plant_path=plant)
    await bench.run(600)
    assert worst_error_pu(bench) < 0.001
    assert not bench.plant.state.out_of_band


async def test_a_fixed_load_is_not_taken_for_a_wrong_meter(tmp_path):
    bench = Bench(variant(tmp_path, "BatchEdit Load.l890.* status=fixed"), day_of((0, 0.1, 0)))
    await bench.run(600)
    assert worst_error_pu(bench) < 0.001
    assert not bench.cycle.status().alarms


@pytest.mark.parametrize("name", ["head", "ltc", "vr1b", "pv890a", "pv822a", "pv806b"])
async def test_a_wrong_meter_is_left_out_and_named(tmp_path, name):
    """Under set points: on a curve, such an inverter is also locked out."""
    bench = Bench(make_site(tmp_path, dispatch="setpoint"), uneven_day())
    bench.rack.device(name).gain = 1.04
    await bench.run(350)
    assert [alarm.subject for alarm in alarms_of(bench, "model_mismatch")] == [name]
    assert worst_error_pu(bench) < 0.003
    bench.rack.device(name).gain = 1
    await bench.run(350)
    assert not bench.cycle.status().alarms


@pytest.mark.parametrize("name", ["head", "pv890a"])
async def test_frozen_values_are_found(site, name):
    bench = Bench(site, RISING)
    await bench.run(300)
    bench.rack.device(name).frozen = True
    await bench.run(1500)
    assert [alarm.subject for alarm in alarms_of(bench, "bad_data")] == [name]
    assert worst_error_pu(bench) < 0.003


async def test_frozen_meters_that_blind_it_are_named_though_they_fit_the_model(site):
    bench = Bench(site, RISING)
    await bench.run(30)
    controller = bench.cycle._controller
    observer, snapshot = controller.observer, controller.view.snapshot
    observer._estimator.screen.frozen[:] = np.array(snapshot.station.owners) != "ltc"
    assert observer.estimate(snapshot, learn=False) is None
    assert "pv806b" in observer.blind


async def test_an_implausible_voltage_drives_no_move(site):
    bench = Bench(site, uneven_day())
    await bench.run(1000)
    bench.rack.device("vr1a").gain = 0.5
    assert not steps_in(await bench.run(50))
    assert "pt_ratio" in alarms_of(bench, "bad_data")[0].message
    assert not bench.plant.points["vr1a"].held


@pytest.mark.parametrize("name", ["head", "vr1a", "ltc", "pv890a"])
async def test_it_plans_around_a_lost_device(site, name):
    bench = Bench(site, day_of((0, 0.5, 0.1), (1800, 0.8, 0.9)))
    await bench.run(150)
    bench.rack.gateway(name).dead = True
    await bench.run(1500)
    assert bench.cycle.status().in_control
    assert worst_error_pu(bench) < 0.004
    assert not bench.plant.state.out_of_band


async def test_with_too_little_to_see_it_hands_back_and_later_resumes(site):
    bench = Bench(site, uneven_day())
    await bench.run(300)
    gateways = {bench.rack.gateway(entry.name) for entry in (*site.meter, *site.inverter)}
    for gateway in gateways:
        gateway.dead = True
    await bench.run(90)
    assert alarms_of(bench, "blind")
    assert not bench.cycle.status().in_control
    assert not any(bench.plant.points[entry.name].held for entry in site.tap_changer)
    for gateway in gateways:
        gateway.dead = False
    await bench.run(180)
    assert bench.cycle.status().in_control
    assert not bench.cycle.status().alarms
