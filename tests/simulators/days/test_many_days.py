from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.simulators.plant.test_plant import SMALL, site_with
from vvcd.errors import InputError
from vvcd.grid.opendss.script import open_circuit
from vvcd_sim.days.choose import choose_day, choose_days
from vvcd_sim.options import Picks
from vvcd_sim.plant.plant import Plant

SHAPES = """
New LoadShape.year npts=6 interval=12 mult=[1 .9 .8 .7 .6 .5] qmult=[.1 .2 .3 .4 .5 .6]
New LoadShape.kw npts=2 interval=12 mult=[60 30] useactual=yes
New LoadShape.sun npts=4 interval=0 hour=[6 12 18 24] mult=[0 1 0 0]
Load.town.yearly=year
Load.farm.daily=kw
PVSystem.roof.daily=sun irradiance=0.8
New Generator.mill bus1=far kv=12.47 kw=100 pf=1 yearly=year
"""


@pytest.fixture
def days(tmp_path):
    def read(rows, asked="all", **picks):
        (path := tmp_path / "year.csv").write_text("time,load,pv\n" + "\n".join(rows))
        chosen, notes = choose_days(path, Picks(**picks), None, None, asked)
        return {str(on): make().at(6 * 3600)[0] for on, make in chosen.items()}, notes

    return read


def rows_of(count, form="%Y-%m-%d"):
    dates = (date(2024, 1, 1) + timedelta(n) for n in range(count))
    return [f"{on:{form}} {hour}:00,{on.day / 10},0" for on in dates for hour in (0, 12)]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y"])
def test_a_file_is_split_by_date_however_that_is_written(days, form):
    loads, notes = days(rows_of(3, form))
    assert loads == {"2024-01-01": 0.1, "2024-01-02": 0.2, "2024-01-03": 0.3}
    assert any("read as 3 January 2024" in note for note in notes) == ("/" in form)


def test_date_and_days_pick_a_stretch(days):
    assert list(days(rows_of(40), "2", date="2024-01-31")[0]) == ["2024-01-31", "2024-02-01"]
    with pytest.raises(InputError, match="only 10 days from 2024-01-31"):
        days(rows_of(40), "11", date="2024-01-31")


def test_one_bad_day_is_left_out_and_named_but_many_refuse_the_file(days):
    rows = rows_of(20)
    rows.insert(4, "2024-01-02 11:00,0.9,0")
    loads, notes = days(rows)
    assert (len(loads), "2024-01-02" in loads) == (19, False)
    assert notes[-1].startswith("2024-01-02 is left out")
    with pytest.raises(InputError, match="--load-scale"):
        days(rows_of(20), load_scale=10)


def test_missing_dates_and_short_days_are_named(days):
    rows = [f"2024-01-0{n} {hour}:00,0.5,0" for n in (1, 2, 5, 7, 8) for hour in range(24)]
    loads, notes = days(rows[8:-21])
    assert list(loads) == ["2024-01-01", "2024-01-02", "2024-01-05", "2024-01-07"]
    assert "no rows for 2024-01-03 to 2024-01-04, 2024-01-06." in notes[0]
    assert "2024-01-01 has only 08:00 to 23:00" in notes[1]
    assert notes[2].startswith("2024-01-08 is left out") and "00:00 to 02:00" in notes[2]


@pytest.mark.parametrize("arrange", [list, sorted, reversed])
@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize(
    ("zone", "monday"),
    [
        ("America/Denver", (2024, 10, 28)),
        ("Europe/Berlin", (2024, 10, 21)),
        ("Europe/Berlin", (2024, 3, 25)),
        ("America/Santiago", (2024, 4, 1)),
    ],
)
def test_a_week_with_a_clock_change_is_seven_days(days, zone, monday, minutes, arrange):
    start = datetime(*monday, tzinfo=ZoneInfo(zone))
    steps = (start.astimezone(UTC) + timedelta(minutes=n) for n in range(0, 8 * 1440, minutes))
    times = [time.astimezone(start.tzinfo) for time in steps]
    rows = [f"{t:%F %R},{t.hour / 24 + t.fold / 9},0" for t in times if (t - start).days < 7]
    loads, notes = days(arrange(rows))
    assert list(loads.values()) == [0.25] * 7
    assert len(notes) == 1 and "the clock goes" in notes[0]


def test_over_a_year_is_refused_before_its_numbers_are_read(days):
    with pytest.raises(InputError, match="400 days are over a year"):
        days([*rows_of(400), "2024-01-01 13:00,1.2.3,0"])


@pytest.mark.parametrize("hour", [12, 24, 36, 60, 84])
def test_own_shapes_give_what_opendss_does_in_yearly_mode(tmp_path, hour):
    (path := tmp_path / "shaped.dss").write_text(SMALL + SHAPES + "Disable PVSystem.barn")
    picks = Picks(own_shapes=True, date=f"2025-01-0{1 + hour // 24}")
    day = choose_day(None, picks, path, site_with(), 1)
    plant = Plant(path, site_with(), day, start_s=hour % 24 * 3600)
    dss = open_circuit(path)
    dss(f"set mode=yearly number=1 stepsize=1h hour={hour - 1} tolerance=0.000001 controlmode=off")
    dss(f"RegControl.own.tapnum={plant.state.positions[0]}")
    dss.Solution.Solve()
    assert plant.dss.Circuit.TotalPower() == pytest.approx(dss.Circuit.TotalPower(), abs=0.5)


def test_own_shapes_say_how_many_days_they_hold_and_what_has_none(tmp_path):
    (path := tmp_path / "shaped.dss").write_text(SMALL + SHAPES)
    chosen, notes = choose_days(None, Picks(own_shapes=True), path, site_with(), "all")
    assert (len(chosen), notes) == (3, ["PV with no shape has clear sky: barn."])
    path.write_text(SMALL)
    with pytest.raises(InputError, match="no load or PV in it has"):
        choose_day(None, Picks(own_shapes=True), path, site_with(), 1)
