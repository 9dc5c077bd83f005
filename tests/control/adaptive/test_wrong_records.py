"""The town as it was built, under a model that says otherwise."""

import pytest

from tests.control.adaptive.support import last_decision, states, town
from tests.control.support import alarms_of, day_of
from vvcd.control.adaptive.scenarios import BRIGHT, DULL
from vvcd_sim.study.bench import Bench

THIN_WIRE = "Edit Line.hill rmatrix=[1.6] xmatrix=[0.65] units=km"
WRONG_PHASE = "Edit Line.hill bus1=a3.2"
EVENING = day_of((0, 0.7, 0.2), (900, 0.8, 0.1))


@pytest.mark.parametrize("as_built", [THIN_WIRE, WRONG_PHASE], ids=["thin wire", "wrong phase"])
async def test_a_reading_that_the_fit_rejects_is_kept_in_band(tmp_path, as_built):
    bench = town(tmp_path, EVENING, as_built=as_built)
    seen = await states(bench, 600)
    assert not any(state.out_of_band for state in seen)
    assert seen[-1].v_min_pu < min(seen[0].v_min_pu, 0.965)
    assert [alarm.subject for alarm in alarms_of(bench, "model_mismatch")] == ["roof"]


async def test_one_that_is_out_of_band_raises_the_alarm_and_shows_in_the_status(tmp_path):
    bench = town(tmp_path, EVENING, as_built=THIN_WIRE, v_min_pu=0.99)
    bench.restart("advisory")
    await bench.run(150)
    (alarm,) = alarms_of(bench, "out_of_band")
    assert alarm.subject == "hill.1"
    assert bench.cycle._controller.view.state.v_pu.min() > 0.99
    assert bench.cycle.status().estimate.lowest.pu == pytest.approx(
        bench.plant.state.v_min_pu, abs=0.002
    )


async def test_a_weak_laterals_swing_is_learnt_from_the_sun_and_followed_at_once(tmp_path):
    roofs = "Edit PVSystem.roof pmpp=900 kva=1000 kvarmax=0.1 kvarmaxabs=0.1"
    spells = [(100 * n + t, 0.5, (0.1, 0.9)[n % 2]) for n in range(6) for t in (0, 90)]
    bench = town(tmp_path, day_of(*spells), roofs, THIN_WIRE)
    bench.restart("advisory")
    await bench.run(400)
    ours, theirs = bench.station.feeder.nodes.index("hill.1"), bench.plant.nodes.index("hill.1")
    errors = []
    for _ in range(15):
        await bench.step()
        both_pu = bench.cycle._controller.view.state.both_pu[:, ours]
        errors.append(abs(both_pu - bench.plant.state.voltages_pu[theirs]))
    by_model, by_sensor = map(max, zip(*errors, strict=True))
    assert by_model > 0.02
    assert by_sensor < 0.003


async def test_a_swing_that_no_scenario_foresaw_widens_them_for_a_while(tmp_path):
    bench = town(tmp_path, day_of((0, 0.4, 0), (300, 0.4, 0), (310, 0.8, 0)), objective="loss")
    await bench.run(300)
    assert not last_decision(bench).cost.response.scenarios.surprise_pu.any()
    await bench.run(20)
    at_first_pu = last_decision(bench).cost.response.scenarios.surprise_pu.max()
    await bench.run(600)
    assert (
        0.005 < last_decision(bench).cost.response.scenarios.surprise_pu.max() < 0.8 * at_first_pu
    )


async def test_an_unseen_inverters_swings_count_once_as_load(tmp_path):
    site = town(tmp_path, EVENING).site
    bench = Bench(
        site.model_copy(update={"inverter": [e for e in site.inverter if e.name != "depot"]}),
        day_of((0, 0.5, 0.2), (50, 0.5, 0.2), (60, 0.5, 0.9)),
    )
    await bench.run(70)
    scenarios = last_decision(bench).cost.response.scenarios
    names = [inverter.name for inverter in bench.station.feeder.inverters]
    swing_kw = dict(zip(names, scenarios.sun_kw[BRIGHT] - scenarios.sun_kw[DULL], strict=True))
    net_kw = scenarios.power_kva.real.sum(axis=1) - scenarios.sun_kw.sum(axis=1)
    assert swing_kw["depot"] == 0
    assert swing_kw["school"] == pytest.approx(350, rel=0.05)
    assert net_kw[DULL] - net_kw[BRIGHT] == pytest.approx(0.7 * 1520 + 0.06 * 5550, rel=0.1)


async def test_an_inverter_that_answers_late_is_no_swing(tmp_path):
    bench = town(tmp_path, day_of((0, 0.5, 0.8)))
    units, unit = bench.rack.gateway("depot").units, bench.site.inverter[-1].unit
    depot = units.pop(unit)
    await bench.run(60)
    assert bench.cycle._controller.view.state.unseen.sum() == 1
    units[unit] = depot
    await bench.run(120)
    assert not bench.cycle._controller.view.state.unseen.any()
    scenarios = last_decision(bench).cost.response.scenarios
    net_kw = scenarios.power_kva.real.sum(axis=1) - scenarios.sun_kw.sum(axis=1)
    assert net_kw[DULL] - net_kw[BRIGHT] == pytest.approx(0.06 * 5550, rel=0.2)
