import io

import pytest

from tests.simulators.plant.test_plant import SMALL, site_with
from vvcd.errors import InputError
from vvcd_sim.days.choose import choose_day
from vvcd_sim.options import Picks
from vvcd_sim.plant.plant import Plant

MORE = """
New Load.pump bus1=far kv=12.47 kw=50 kvar=20 status=fixed
BatchEdit Load..* vminpu=0.1 vlowpu=0.1 vmaxpu=2
Set LoadMult=0.5
"""


@pytest.fixture
def drawn(tmp_path):
    """The kW and kvar that OpenDSS gives the town and the farm, beside the fixed pump."""

    def run(header, row, more="", **picks):
        (feeder := tmp_path / "small.dss").write_text(SMALL + MORE + more)
        (path := tmp_path / "day.csv").write_text(f"time,pv,{header}\n00:00,0,{row}\n")
        day = choose_day(path, Picks(**picks), feeder, site_with(), 1)
        day.write(plain := io.StringIO())
        path.write_text(plain.getvalue())
        again = choose_day(path, Picks(), feeder, site_with(), 1)
        assert again.values.sum() == pytest.approx(day.values.sum())
        dss, powers = Plant(feeder, site_with(), day).dss, []
        for name in ("town", "farm"):
            dss.Circuit.SetActiveElement(f"load.{name}")
            powers += list(dss.CktElement.TotalPowers())
        return pytest.approx(powers, abs=0.1)

    return run


def test_each_load_draws_its_metered_power(drawn):
    assert drawn("load,load_kw.farm,load_kvar.farm", "1,6.1,-2") == [750, 350, 6.1, -2]
    assert drawn("load,Load.Town (kW)", "1,-300") == [-300, -140, 50, 0]
    assert drawn("load_kw.farm", "6", load="1") == [750, 350, 6, 0]


def test_the_other_loads_share_what_is_left_of_the_total(drawn):
    assert drawn("Load (kW)", "850") == [750, 350, 50, 0]
    assert drawn("load_kw,load_kvar,load_kw.farm,load_kvar.farm", "1000,500,50,80") == (
        [900, 400, 50, 80]
    )
    picks = {"load_kw_column": "P", "load_kvar_column": "Q", "load_scale": 1000}
    assert drawn("P,Q", "0.85,0.18", "Load.town.kvar=0", **picks) == [750, 150, 50, 10]


def test_a_scale_or_a_factor_beside_it_keeps_a_column_from_being_kw(drawn):
    assert drawn("Load (kW)", "2000", load_scale=0.001) == [1500, 700, 100, 0]
    assert drawn("load,load_kw", "1,3") == [750, 350, 50, 0]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("load,load_kw.fram", "1,5", 'names nothing.*"load_kw.farm"'),
        ("load,load_kw.pump", "1,5", "status=variable"),
        ("load_kw,load_kw.farm", "100,200", "less than"),
        ("load_kw", "850000", "--load-scale 0.001"),
        ("load_kw", "-5", "add the PV"),
        ("load,load_kvar", "1,-9999", "missing-value code"),
    ],
)
def test_meter_data_that_cannot_be_is_named(drawn, header, row, message):
    with pytest.raises(InputError, match=message):
        drawn(header, row)
