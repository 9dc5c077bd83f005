import pytest

from tests.simulators.plant.test_plant import run
from vvcd.errors import InputError
from vvcd_sim.plant.switches import Switching

# Everything is behind a breaker, and `far` has more generation than load.
SWITCHED = """
Edit Transformer.reg buses=[bus head]
New Line.breaker bus1=source bus2=bus switch=yes
New Line.tie bus1=source bus2=far r1=1 x1=1 r0=1 x0=1
New Generator.mill bus1=far kv=12.47 kw=900 pf=1 model=7
New Storage.store bus1=far kv=12.47 kwrated=360 kva=360 kwhrated=3000 state=discharging
CalcVoltageBases
"""
SWITCHES = [{"name": name, "profile": "any"} for name in ("main", "tie")]


@pytest.mark.parametrize("line", ["main", "Line.Breaker"])
@pytest.mark.parametrize("step_s", [5, 10])
def test_an_island_is_dead_and_comes_back_with_its_pv_late(small, line, step_s):
    moves = [Switching(60, line, False), Switching(300, line, True)]
    plant = small(SWITCHED + "Open Line.tie 2", [(0, 0.5, 1)], switching=moves, step_s=step_s)
    roof, before = plant.points["roof"], plant.state
    run(plant, 290)
    assert not plant.state.out_of_band
    assert (roof.running, roof.kw, roof.kvar) == (False, 0, 0)
    assert max(*roof.volts, plant.points["bank"].volts) < 1
    assert (plant.state.load_kw, plant.state.pv_lost_kw) == pytest.approx((0, 480), abs=0.1)
    assert abs(plant.state.positions[0] - before.positions[0]) < 2
    run(plant, 290)
    assert not roof.running
    assert plant.state.load_kw == pytest.approx(800, abs=1)
    run(plant, 330)
    assert plant.state.import_kw == pytest.approx(before.import_kw, abs=2)


@pytest.mark.parametrize("opened", ["Open Line.tie 2", "Disable Line.tie"])
def test_a_transfer_through_a_loop_keeps_the_pv_and_shows_in_the_points(small, opened):
    plant = small(SWITCHED + opened, switch=SWITCHES)
    main, tie = plant.points["main"], plant.points["tie"]
    assert (main.closed, tie.closed) == (True, False)
    for line, closed in (("tie", True), ("main", False)):
        plant.switch(line, closed)
        run(plant, 20)
    assert (main.closed, tie.closed) == (False, True)
    assert plant.points["roof"].kw == pytest.approx(200)
    assert plant.points["roof"].volts == pytest.approx([7200] * 3, rel=0.02)


def test_a_line_that_is_not_there_is_refused_before_the_run(small):
    with pytest.raises(InputError, match=r'no line "mian" to switch\. Did you mean "main"'):
        small(switching=[Switching(600, "mian", False)])
