import numpy as np
import pytest

from vvcd.control.columns import Columns
from vvcd.values import InverterReading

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
    assert Columns(readings).own_pu == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("count", [0, 2])
def test_inverters_with_no_reading_give_nothing(count):
    columns = Columns([None] * count)
    assert np.isnan([columns.own_pu, columns.floats("kw")]).sum() == 2 * count
    assert columns.flags("running").tolist() == [False] * count
