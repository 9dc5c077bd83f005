"""What holds a plan back, and what a decision records of it."""

from math import hypot

import numpy as np
import pytest

from tests.control.adaptive.support import states, town
from tests.control.support import alarms_of, day_of, steps_in
from vvcd.control.adaptive.program import Program
from vvcd.errors import NoSolutionError
from vvcd_sim.study.bench import Bench

STEADY = day_of((0, 0.7, 0.3))
BIG_FARM = "Edit PVSystem.depot pmpp=1000 kva=5000 kvarmax=4000 kvarmaxabs=4000"


def decisions_in(events):
    return [event.data for event in events if event.kind == "decision"]


def without_ltc(bench):
    site = bench.site.model_copy(update={"tap_changer": []})
    return Bench(site, STEADY)


async def test_vars_save_energy_only_down_to_the_heads_power_factor(tmp_path):
    factors = {}
    for least in (0.95, 0.5):
        locked = "Edit RegControl.ltc maxtapchange=0\nEdit Transformer.ltc wdg=2 tap=1.0375"
        bench = without_ltc(town(tmp_path / str(least), STEADY, locked, head_power_factor=least))
        await bench.run(400)
        state = bench.plant.state
        load_kw = state.import_kw + state.pv_kw.sum()
        factors[least] = load_kw / hypot(load_kw, state.import_kvar)
    assert factors[0.5] < 0.92
    assert 0.95 <= factors[0.95] < 0.96


async def test_a_tap_changer_out_of_reach_is_not_fought(tmp_path):
    bench = without_ltc(town(tmp_path, STEADY, head_power_factor=0.5))
    ltc = [stepper.name for stepper in bench.plant.steppers].index("ltc")
    first, *_, last = await states(bench, 900)
    assert abs(last.positions[ltc] - first.positions[ltc]) <= 1
    assert last.import_kw <= first.import_kw + 0.1


async def test_vars_do_not_overload_a_line(tmp_path):
    loadings = {}
    for amps in (75, 5000):
        records = f"{BIG_FARM}\nEdit Line.b2 normamps={amps}\nEdit RegControl.ltc enabled=no"
        bench = town(tmp_path / str(amps), STEADY, records, head_power_factor=0.1, v_min_pu=0.9)
        await bench.run(400)
        loadings[amps] = bench.plant.state.loading.pct * amps / 75
    assert 90 < loadings[75] < 100 < loadings[5000]


async def test_paralleled_tap_changers_go_down_together(tmp_path):
    twin = (
        "New Transformer.twin buses=[grid bus] conns=[delta wye] kvs=[69 12.47] xhl=8\n"
        "~ kvas=[10000 10000]\n"
        "New RegControl.twin transformer=twin winding=2 vreg=124 band=2 delay=45"
    )
    bench = town(tmp_path, STEADY, twin)
    seen = await states(bench, 200)
    names = [stepper.name for stepper in bench.plant.steppers]
    taps = np.array([state.positions for state in seen])[
        :, [names.index(n) for n in ("ltc", "twin")]
    ]
    assert np.ptp(taps, axis=1).max() <= 1
    assert (taps[0] - taps[-1] >= 5).all()


async def test_a_band_far_from_the_taps_is_reached_from_a_cold_start(tmp_path):
    bench = town(tmp_path, STEADY, objective="loss", v_min_pu=0.9, v_max_pu=0.975)
    assert bench.plant.state.v_max_pu > 1.02
    events = await bench.run(180)
    assert not bench.plant.state.out_of_band
    assert bench.cycle.status().in_control
    assert len(steps_in(events)) <= 12


async def test_a_decision_records_its_reason_as_a_code_with_figures(tmp_path):
    bench = town(tmp_path, STEADY)
    move = next(each for each in decisions_in(await bench.run(10)) if each["loop"] == "tap")
    before_kw = bench.plant.state.import_kw
    await bench.run(200)
    assert (move["cause"], move["reason"]) == ("schedule", "energy")
    assert move["saves_kw"] == pytest.approx(before_kw - bench.plant.state.import_kw, rel=0.1)
    assert (move["binds"]["kind"], move["binds"]["element"]) == ("undervoltage", "hill.1")
    assert move["price_kwh"] > 0


async def test_a_solver_that_fails_raises_an_alarm_and_moves_nothing(tmp_path, monkeypatch):
    def fail(program, steppers):
        raise NoSolutionError("the solver gave up")

    monkeypatch.setattr(Program, "solve", fail)
    bench = town(tmp_path, STEADY)
    assert not steps_in(await bench.run(60))
    (alarm,) = alarms_of(bench, "no_plan")
    assert "the solver gave up" in alarm.message


def test_a_program_that_the_solver_refuses_is_a_failed_search():
    one, rows = np.ones(1), np.ones((1, 1))
    with pytest.raises(NoSolutionError, match="refused"):
        Program(rows, one, lowest=one, highest=-one, rows=rows, room=one).solve(0)
