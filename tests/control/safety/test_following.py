import pytest

from tests.control.support import seen_again
from tests.control.switching.support import Switched
from vvcd.control.safety.following import FOLLOW_S, Following
from vvcd.values import Command, Outcome


async def test_a_wrong_voltage_reading_is_told_from_a_curve_that_is_not_followed(tmp_path):
    bench = Switched(tmp_path, meter_error_pct=0)
    bench.rack.device("a4").ignores = True
    await bench.run(30)
    bench.rack.device("b1").gain, bench.rack.device("a4").gain = 1.04, 0.96
    await bench.run(220)
    locked = bench.cycle.books.ledger.inhibited("locked_out")
    assert {name: inhibit.why.code for name, inhibit in locked.items()} == {
        "b1": "misreads_voltage",
        "a4": "not_following",
    }
    assert "its voltage reads +0.04" in str(locked["b1"].why)


@pytest.mark.parametrize(("result", "named"), [("done", ["a4"]), ("unknown", [])])
async def test_a_set_point_whose_write_was_cut_short_proves_nothing(tmp_path, result, named):
    bench = Switched(tmp_path)
    await bench.run(30)
    snapshot = bench.cycle._controller.view.snapshot
    astray = {"a4": {"kvar": 0, "setpoint_kvar": 0.3 * snapshot.trusted["a4"].rating_kva}}
    following, found = Following(), []
    following.settle(Outcome(Command("a4", "vars", 1), result))
    for now_s in (0, FOLLOW_S):
        found += following.observe(seen_again(snapshot, now_s, astray))
    assert [name for name, _ in found] == named
