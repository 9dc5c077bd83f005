"""`adaptive` beside the devices left alone, as the sun comes out at noon."""

import pytest

from tests.benchmarks.harm import WINDOWS, compare
from tests.control.adaptive.support import FEEDERS
from tests.control.support import make_site
from vvcd_sim.days.generated import cloudy_day
from vvcd_sim.study.run import run_study


@pytest.fixture
def one_tap_loop_of_warm_up(monkeypatch):
    """The day stands still in it, and these feeders are at rest by then."""
    monkeypatch.setattr("vvcd_sim.study.run.WARM_UP_S", 900)


def noon(tmp_path, name):
    site, day = make_site(tmp_path, FEEDERS / f"{name}.dss"), cloudy_day(FEEDERS / f"{name}.dss")
    return [
        run_study(site, day, strategy=strategy, start_s=710 * 60, duration_s=1800).summary
        for strategy in ("adaptive", "local")
    ]


@pytest.mark.usefixtures("one_tap_loop_of_warm_up")
@pytest.mark.parametrize("name", ["low_voltage_roof", "no_spare_vars", "oversized_panels"])
def test_a_band_that_the_own_controls_hold_is_held(tmp_path, name):
    ours, theirs = noon(tmp_path, name)
    assert ours["violation_s"] == theirs["violation_s"] == 0


def test_a_roof_that_nothing_mends_is_named_and_drags_nobody_out(tmp_path):
    ours, theirs = noon(tmp_path, "long_service_drop")
    assert ours["v_min"] > 0.95
    assert 1.1 < ours["v_max"] <= theirs["v_max"]
    assert ours["violation_s"] <= theirs["violation_s"]
    assert ours["tap_steps"] <= 12
    assert "house.1" in str(ours["alarm_texts"])


@pytest.mark.usefixtures("one_tap_loop_of_warm_up")
@pytest.mark.parametrize("name", ["tap_locked", "highest_phase_sensed"])
def test_a_node_goes_no_higher_than_the_regulators_own_settings_would_take_it(tmp_path, name):
    ours, theirs = noon(tmp_path, name)
    assert theirs["violation_s"]
    assert ours["v_max"] <= theirs["v_max"] + 0.001


@pytest.mark.parametrize("seed", [1, 7, 9])
def test_no_harm_on_generated_feeders(tmp_path, seed):
    (case,) = compare(seed, tmp_path, windows={"noon": (710, 30)}, baselines=["local"])
    assert not case.harm("local")


def test_making_ready_for_full_sun_takes_no_node_out_of_band_at_night(tmp_path):
    (case,) = compare(150, tmp_path, windows={"peak": WINDOWS["peak"]}, baselines=[])
    assert case.scores["adaptive"].outside_s == 0
