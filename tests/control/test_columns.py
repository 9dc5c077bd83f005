import numpy as np
import pytest

from vvcd.control.columns import Columns
from vvcd.values import Curve, InverterReading

READING = InverterReading(5, 1, (), True, 10, 4, 4, True, True, None, False, nominal_v=240)


def test_own_voltage_is_the_mean_of_the_phases_that_give_one():
    readings = [
        READING._replace(volts=(252,)),
        READING._replace(volts=(228, None, 240)),
        READING._replace(volts=(0, 216)),
        READING._replace(volts=(None,)),
        READING._replace(volts=(240,), nominal_v=None),
        None,
    ]
    expected = [1.05, 0.975, 0.9, np.nan, np.nan, np.nan]
    assert Columns.of(readings).own_pu == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("count", [0, 2])
def test_inverters_with_no_reading_give_nothing(count):
    columns = Columns.of([None] * count)
    assert np.isnan([columns.own_pu, columns.floats("kw")]).sum() == 2 * count
    assert columns.flags("running").tolist() == [False] * count


def test_columns_that_follow_others_are_those_made_afresh():
    states = [READING._replace(setpoint_kvar=2), READING._replace(limit_kw=0), None, READING]
    before = Columns.of([READING] * 4, states)
    states[0] = READING._replace(curve=Curve((0.9, 1, 1.1), (4, 3, -4), 5), adopting=True)
    readings = [READING._replace(kw=7), READING._replace(running=False), READING, None]
    columns = Columns.of(readings, states, before)
    wanted = [it and it.under(state or it) for it, state in zip(readings, states, strict=True)]
    assert list(columns) == wanted
    for field in ("kw", "setpoint_kvar", "flat_kvar", "limit_kw"):
        values = np.array([it and getattr(it, field) for it in wanted], dtype=float)
        np.testing.assert_equal(columns.floats(field), values)
    assert columns.flags("adopting").tolist() == [True, False, False, False]
    assert columns.flags("running").tolist() == [True, True, True, False]
    assert before.floats("setpoint_kvar")[0] == 2
