"""Curves in place of set points, on a plant that moves every second."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.control.adaptive.support import FARM, cloud_edges, states
from tests.control.support import day_of, make_site, with_entries
from vvcd.control.adaptive.scenarios import NAMES
from vvcd.control.adaptive.settings import left_alone
from vvcd.control.adaptive.shaping import Shapes
from vvcd.control.adaptive.survey import full_authority, supposed_state
from vvcd.control.columns import Columns
from vvcd.control.curves import Curves, feedback_of, response_s, within_ranges
from vvcd.service.binding import load_station
from vvcd.values import Curve
from vvcd_sim.devices.inverter import Build
from vvcd_sim.study.bench import Bench


async def test_curves_take_cloud_edges_better_than_set_points_or_the_default_curve(tmp_path):
    async def highest_pu(name, mode, dispatch):
        site = make_site(tmp_path / name, FARM, dispatch=dispatch)
        bench = Bench(site, cloud_edges(200, load=0.4), step_s=1, volt_var=True, mode=mode)
        await bench.run(190)
        return [max(state.v_max_pu for state in await states(bench, 160)) for _ in range(2)]

    unwarned_pu, later_pu = await highest_pu("curves", "auto", "curve")
    assert later_pu < 1.0501
    assert unwarned_pu < max(await highest_pu("set points", "auto", "setpoint"))
    assert unwarned_pu < max(await highest_pu("alone", "off", "curve")) - 0.005


async def test_on_their_shoulders_the_curves_come_to_rest(tmp_path):
    site = with_entries(make_site(tmp_path, FARM), "tap_changer", steps_per_hour=0)
    bench = Bench(site, day_of((0, 0.3, 0.95)), step_s=1)
    await bench.run(150)
    kvar = np.array([state.pv_kvar.sum() for state in await states(bench, 30)])
    assert kvar[-1] < bench.plant.points["farm1"].curve.kvar[1] - 100
    assert np.ptp(kvar) < 10


async def test_a_steady_feeder_keeps_its_curves_and_gets_only_renewals(tmp_path):
    bench = Bench(make_site(tmp_path, FARM), day_of((0, 0.5, 0.5)))
    await bench.run(1200)
    adoptions = bench.rack.device("farm1").adoptions
    await bench.run(1800)
    assert bench.rack.device("farm1").adoptions == adoptions > 0
    assert bench.rack.device("farm1").asked_curve
    assert bench.cycle.status().counts.setpoint_writes == 0


async def test_an_inverter_with_no_curve_model_gets_set_points_beside_the_others(tmp_path):
    builds = {"farm1": Build(curves=False)}
    bench = Bench(make_site(tmp_path, FARM), day_of((0, 0.5, 0.5)), builds=builds)
    await bench.run(120)
    fixed, curved = (bench.rack.device(name) for name in ("farm1", "farm2"))
    assert fixed.asked_kvar is not None
    assert curved.asked_curve and curved.asked_kvar is None


async def test_a_curve_of_its_own_is_not_given_up_for_set_points(tmp_path):
    builds = {"farm1": Build(series=100)}  # no timer would bring its owner's curve back
    bench = Bench(make_site(tmp_path, FARM), day_of((0, 0.5, 0.5)), builds=builds, volt_var=True)
    await bench.run(120)
    assert bench.rack.device("farm1").writes == 0
    assert bench.rack.device("farm2").asked_curve
    (note,) = (device.note for device in bench.cycle.status().devices if device.name == "farm1")
    assert "own volt-var curve" in note


async def test_in_advisory_mode_curves_are_advice(tmp_path):
    bench = Bench(make_site(tmp_path, FARM), day_of((0, 0.5, 0.5)), mode="advisory")
    advice = [event for event in await bench.run(30) if "curves" in event.data]
    assert advice[0].message.startswith("Advice only.")
    assert set(advice[0].data["curves"]) == {"farm1", "farm2"}
    assert bench.rack.device("farm1").writes == 0


async def test_each_category_adopts_its_curves_through_cloud_edges(tmp_path):
    builds = {"farm1": Build(category="A")}
    bench = Bench(make_site(tmp_path, FARM), cloud_edges(100, load=0.4), builds=builds)
    events = await bench.run(500)
    assert not [event for event in events if event.kind == "alarm" or "withheld" in event.message]
    a, b = (bench.plant.points[name].curve.volts_pu[1:3] for name in ("farm1", "farm2"))
    assert (a, b) == (pytest.approx((1, 1)), pytest.approx((0.97, 1.03)))


@pytest.fixture(scope="module")
def farm(tmp_path_factory):
    return load_station(make_site(tmp_path_factory.mktemp("farm"), FARM))


@given(
    shape=st.lists(st.floats(-2, 2), min_size=4, max_size=4),
    own_pu=st.floats(0.9, 1.1),
    most_kvar=st.floats(1, 3000),
    deadband=st.booleans(),
)
def test_any_shape_gives_a_curve_within_the_standards_ranges(
    farm, shape, own_pu, most_kvar, deadband
):
    authority, both = full_authority(farm), np.ones(2, dtype=bool)
    readings = Columns.of([each._replace(takes_deadband=deadband) for each in authority.readings])
    authority = replace(authority, takes_curves=both, readings=readings, most_kvar=most_kvar * both)
    empty = left_alone(supposed_state(farm, 0.5, 0.5), authority)
    shaped = Shapes(farm, authority).apply(
        empty, both, np.array([shape, shape]), np.full((len(NAMES), 2), own_pu)
    )
    curve = shaped.curves.one(0, 20)
    assert within_ranges(curve, most_kvar, most_kvar, deadband)
    assert feedback_of(farm).is_stable(0, curve)


@given(gain=st.floats(0, 8), delay=st.integers(0, 1))
def test_the_response_time_settles_any_gain_even_one_update_late(gain, delay):
    share, kvar = 1 - 0.1 ** (1 / response_s(gain)), [1.0, 1.0]
    for _ in range(300):
        kvar.append(kvar[-1] + share * (-gain * kvar[-1 - delay] - kvar[-1]))
    assert abs(kvar[-1]) < 1e-3


@given(v_pu=st.floats(0.8, 1.2))
def test_curves_of_unlike_length_are_read_as_numpy_reads_them(v_pu):
    curves = [Curve((0.92, 0.98, 1.02, 1.08), (44, 5, 5, -44), 5), Curve((0.9, 1.1), (25, -25), 10)]
    expected = [np.interp(v_pu, curve.volts_pu, curve.kvar) for curve in curves]
    together = Curves.of([*curves, None]).at(np.full(3, v_pu))[0]
    assert np.allclose(together, [*expected, 0], atol=1e-4)
    assert np.allclose([curve.kvar_at(v_pu) for curve in curves], expected)
