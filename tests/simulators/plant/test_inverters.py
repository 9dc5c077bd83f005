import json

import numpy as np
import pytest

from tests.simulators.plant.test_plant import CURVE, referee, run
from vvcd.values import Curve
from vvcd_sim.study.record import Record

# One large inverter on a weak line, where a whole step to the curve overshoots sevenfold.
WEAK = "PVSystem.roof.kva=4000 kvarmax=4000 kvarmaxabs=4000\nRegControl.own.maxtapchange=0\n"
STEEP = Curve((0.95, 0.97, 0.98, 1.0), (4000, 0, 0, -4000), 10)
NO_MOVES = "RegControl.own.maxtapchange=0\n"
VOLT_WATT = (
    "New XYCurve.vw npts=4 xarray=[0.5 0.9 1.1 2] yarray=[1 1 0.2 0.2]\n"
    "New InvControl.vw mode=voltwatt voltwatt_curve=vw\n"
)


def kvar_over(plant, seconds):
    steps = range(plant.step_s, seconds + 1, plant.step_s)
    start_s = plant.state.time_s
    return np.array([plant.step(start_s + time_s).pv_kvar[0] for time_s in steps])


def test_fixed_vars_lag_and_their_readings_come_late(small):
    plant = small(step_s=1)
    roof, seen = plant.points["roof"], []
    roof.setpoint_kvar = 200
    true = [(plant.step(time_s).pv_kvar[0], seen.append(roof.kvar))[0] for time_s in range(1, 10)]
    assert true[4] == pytest.approx(180)
    assert seen == [0, 0, *np.repeat(true[2::3], 3)[:7]]


@pytest.mark.parametrize("step_s", [2, 5, 10])
@pytest.mark.parametrize("load", [0.3, 1.5])
def test_a_long_step_ends_where_the_one_second_loop_settles(small, step_s, load):
    fine, coarse = (small(WEAK, [(0, 1, 0.5), (1, load, 0.5)], step_s=s) for s in (1, step_s))
    fine.points["roof"].curve = coarse.points["roof"].curve = STEEP
    settled = kvar_over(fine, 60)[-1]
    assert abs(settled) > 200
    assert kvar_over(coarse, 120)[20 // step_s :] == pytest.approx(settled, abs=10)


def test_a_curve_that_is_too_quick_for_its_feeder_hunts_by_the_second(small):
    plant = small(WEAK, step_s=1)
    plant.points["roof"].curve = STEEP._replace(response_s=2)
    assert np.ptp(kvar_over(plant, 30)[-10:]) > 500


def test_a_curve_sees_the_inverters_own_reading_and_a_set_point_displaces_it(small):
    plant = small(WEAK, meter_error_pct=1, seed=3)
    roof, seen = plant.points["roof"], []
    roof.curve = STEEP
    for _ in range(100):
        run(plant, 10)
        seen.append(np.mean(roof.volts) / roof.nominal_v)
    expected = np.interp(np.mean(seen), STEEP.volts_pu, STEEP.kvar)
    assert plant.state.pv_kvar[0] == pytest.approx(expected, abs=60)
    roof.setpoint_kvar = 50
    assert kvar_over(plant, 10) == pytest.approx([50])


def test_watts_give_way_only_to_a_limit_or_to_vars_that_come_first(small):
    plant = small(rows=[(0, 1, 1)])
    roof = plant.points["roof"]

    def after(**orders):
        for key, value in orders.items():
            setattr(roof, key, value)
        run(plant, 10)
        return pytest.approx((roof.kw, roof.kvar, plant.state.pv_lost_kw), abs=0.01)

    assert after(setpoint_kvar=400) == (400, 300, 0)
    assert after(vars_first=True) == (300, 400, 100)
    assert after(vars_first=False, limit_kw=140) == (140, 400, 260)
    assert after(setpoint_kvar=None) == (140, 0, 260)
    assert after(limit_kw=None) == (400, 0, 0)


def test_volt_watt_counts_as_lost_and_leaves_no_limit_behind(small):
    plant = small(VOLT_WATT, [(0, 1, 1)])
    roof = plant.points["roof"]
    assert roof.kw < 300
    assert plant.state.pv_lost_kw == pytest.approx(480 - plant.state.pv_kw.sum())
    roof.setpoint_kvar = 0
    run(plant, 20)
    assert roof.kw == pytest.approx(400)
    roof.limit_kw = 100
    run(plant, 20)
    assert roof.kw == pytest.approx(100)


@pytest.mark.parametrize(
    ("more", "options", "own"),
    [
        ("", {}, (None, None, False)),
        ("PVSystem.roof.pf=-0.9", {}, (None, -0.9, True)),
        ("PVSystem.roof.pf=-0.9 wattpriority=yes", {}, (None, -0.9, False)),
        (
            CURVE + "New InvControl.c mode=voltvar vvc_curve1=vv refreactivepower=varmax",
            {},
            (Curve((0.95, 1.05), (250, -175), 5), None, True),
        ),
        (
            "PVSystem.roof.pf=-0.9 wattpriority=yes",
            {"volt_var": True},
            (Curve((0.92, 0.98, 1.02, 1.08), (220, 0, 0, -220), 5), None, False),
        ),
    ],
)
def test_a_point_tells_its_own_control(small, more, options, own):
    roof = small(more, **options).points["roof"]
    assert (roof.own_curve, roof.own_power_factor, roof.own_vars_first) == own


def test_it_trips_after_13_s_waits_five_minutes_in_range_and_ramps_for_five(small):
    plant = small(NO_MOVES, [(0, 1, 1)], step_s=2)
    roof = plant.points["roof"]
    plant.dss("Vsource.source.pu=1.17")
    run(plant, 12)
    assert roof.running
    run(plant, 100)
    assert (roof.running, roof.kw, plant.state.pv_lost_kw) == (False, 0, 480)
    plant.dss("Vsource.source.pu=1.02")
    run(plant, 296)
    assert not roof.running
    run(plant, 156)
    assert plant.state.pv_kw[0] == pytest.approx(200, abs=5)
    run(plant, 156)
    assert (roof.kw, plant.state.pv_lost_kw) == pytest.approx((400, 0))


def test_at_the_usual_step_it_rides_through_so_that_the_trace_tells_all(small):
    plant = small(NO_MOVES)
    plant.dss("Vsource.source.pu=1.17")
    run(plant, 100)
    assert plant.points["roof"].running


def test_a_taps_own_control_waits_for_the_motor(small):
    plant = small("RegControl.own.delay=0 tapdelay=0", step_s=1)
    plant.dss("Vsource.source.pu=0.95")
    positions = [plant.step(time_s).positions[0] for time_s in range(1, 22)]
    assert list(np.diff(np.flatnonzero(np.diff(positions)))) == [5, 5, 5]


def test_the_default_curve_scores_as_the_referees_does(shared, small, tmp_path):
    (day := tmp_path / "day.csv").write_text("time,load,pv\n00:00,0.2,0\n12:00,1,1\n20:00,1.8,0\n")
    rows = [(0, 0.2, 0), (43_200, 1, 1), (72_000, 1.8, 0)]
    plant = small("Disable PVSystem.barn", rows, inverter=[], volt_var=True)
    record = Record(plant, 8640)
    for time_s in range(0, 86_400, 10):
        record.add(plant.step(time_s))
    expected = json.loads(referee(shared, "baseline", plant.path, day, "--volt-var"))
    assert record.pv_kvar.max() > 100
    assert {key: record.score()[key] for key in expected} == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("limit", "settles"), [("", False), ("Set MaxControlIter=3000", True)])
def test_slow_controls_get_the_files_iterations_and_never_stop_the_plant(small, limit, settles):
    control = "New InvControl.c mode=voltvar vvc_curve1=vv deltaq_factor=0.004\n"
    plant = small(CURVE + control + limit, [(0, 1.5, 0.5)])
    run(plant, 20)
    assert (plant.unsettled_steps == 0) == settles


@pytest.mark.parametrize(("state", "charge"), [("discharging", 0.2), ("charging", 1)])
def test_a_store_under_a_control_may_empty_or_fill(small, state, charge):
    store = f"New Storage.s bus1=far kv=12.47 kwrated=360 kwhrated=5 %stored=50 state={state}\n"
    plant = small(store + CURVE + "New InvControl.c mode=voltvar vvc_curve1=vv")
    run(plant, 100)
    assert plant.dss.Storages.puSOC() == pytest.approx(charge)
