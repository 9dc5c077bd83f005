"""A farm that has no vars left in full sun."""

from tests.control.adaptive.support import LONG_FARM, states
from tests.control.support import alarms_of, day_of, make_site
from vvcd_sim.devices.inverter import Build
from vvcd_sim.study.bench import Bench

FARMS = "farm1", "farm2"
SUNNY = day_of((0, 0.75, 1), (1500, 0.75, 1), (1560, 0.75, 0.1))


def farm(tmp_path, edits="", builds=None, **control):
    (tmp_path / "farm.dss").write_text(f'Redirect "{LONG_FARM}"\n{edits}\n')
    return Bench(make_site(tmp_path, tmp_path / "farm.dss", **control), SUNNY, builds=builds)


def points(bench):
    return [bench.plant.points[name] for name in FARMS]


async def test_without_leave_an_owners_watts_stay_first_and_an_alarm_names_the_mend(tmp_path):
    bench = farm(tmp_path, builds=dict.fromkeys(FARMS, Build(watts_first=True)))
    await bench.run(900)
    assert all(p.kw > 2749 and not p.vars_first and p.limit_kw is None for p in points(bench))
    (alarm,) = alarms_of(bench, "no_room")
    assert "curtail = true" in alarm.message


async def test_vars_come_before_watts_and_then_no_limit_bites(tmp_path):
    for dispatch in ("curve", "setpoint"):
        (folder := tmp_path / dispatch).mkdir()
        bench = farm(folder, curtail=True, dispatch=dispatch)
        await bench.run(600)
        assert not any(state.out_of_band for state in await states(bench, 300))
        assert all(2600 < p.kw < 2749 and p.vars_first for p in points(bench))
        assert all(p.limit_kw is None or p.limit_kw > p.kw for p in points(bench))
        assert not bench.cycle.status().alarms


async def test_a_limit_is_shared_no_lower_than_needed_and_lifted_again(tmp_path):
    bench = farm(tmp_path, "BatchEdit PVSystem..* kvarmax=100 kvarmaxabs=100", curtail=True)
    await bench.run(1200)
    settled = await states(bench, 200)
    assert not any(state.out_of_band for state in settled)
    assert settled[-1].v_max_pu > 1.043 and settled[-1].v_min_pu < 0.965
    first, second = (point.limit_kw for point in points(bench))
    assert first == second < 2700
    assert bench.cycle._controller.curtailed_kwh > 10
    await bench.run(900)
    assert all(point.limit_kw is None or point.limit_kw > 4 * point.kw for point in points(bench))


async def test_a_curve_that_cannot_put_vars_first_gets_a_limit(tmp_path):
    builds = dict.fromkeys(FARMS, Build(series=100))
    bench = farm(tmp_path, builds=builds, curtail=True)
    await bench.run(1000)
    assert not bench.plant.state.out_of_band
    assert all(point.limit_kw < 2750 for point in points(bench))


async def test_inverters_that_take_no_limit_raise_the_alarm_even_with_leave(tmp_path):
    builds = dict.fromkeys(FARMS, Build(limit=False))
    bench = farm(tmp_path, "BatchEdit PVSystem..* kvarmax=50 kvarmaxabs=50", builds, curtail=True)
    await bench.run(600)
    (alarm,) = alarms_of(bench, "no_room")
    assert "take a limit" in alarm.message


async def test_watts_are_not_cut_for_a_node_that_is_too_high_without_them(tmp_path):
    shop = (
        "New Transformer.shop buses=[bus shop] kvs=[12.47 0.48] kvas=[150 150] taps=[1 1.15]\n"
        "New Load.shop bus1=shop kv=0.48 kw=20\nSet VoltageBases=[69 12.47 0.48]\nCalcVoltageBases"
    )
    bench = farm(tmp_path, shop, curtail=True)
    await bench.run(600)
    assert alarms_of(bench, "out_of_band")
    assert all(point.kw > 2000 for point in points(bench))


async def test_inverters_left_on_their_own_curves_raise_the_alarm_even_with_leave(tmp_path):
    site = farm(tmp_path, "BatchEdit PVSystem..* kvarmax=50 kvarmaxabs=50", curtail=True).site
    bench = Bench(site, SUNNY, builds=dict.fromkeys(FARMS, Build(series=100)), volt_var=True)
    await bench.run(600)
    (alarm,) = alarms_of(bench, "no_room")
    assert "take a limit" in alarm.message
