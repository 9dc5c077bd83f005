import io

import numpy as np
import pytest

from tests.support import CASE
from vvcd.errors import InputError
from vvcd_sim.days.file import read_day
from vvcd_sim.days.generated import cloudy_day
from vvcd_sim.options import Picks

PLAIN = "time,load,pv\n00:00,0.5,0\n12:00,0.25,0.875\n13:30,1.125,0.5\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **picks):
        (tmp_path / "day.csv").write_bytes(text.encode(encoding))
        return read_day(tmp_path / "day.csv", Picks(**picks))

    return read


def by_the_minute(minutes, pv=lambda minute: minute / 1440):
    rows = (f"{m // 60:02}:{m % 60:02},0.5,{pv(m)}\n" for m in minutes)
    return "time,load,pv\n" + "".join(rows)


def restamped(*stamps, header="time"):
    rows = ("0.5,0", "0.25,0.875", "1.125,0.5")
    return f"{header},load,pv\n" + "".join(f"{s},{r}\n" for s, r in zip(stamps, rows, strict=True))


def assert_plain(day):
    assert day.times_s == [0, 43_200, 48_600]
    assert day.values[:, day.column_for("load", "any")].tolist() == [0.5, 0.25, 1.125]
    assert day.values[:, day.column_for("pv", "any")].tolist() == [0, 0.875, 0.5]


def test_rows_are_interpolated_and_the_last_holds_until_the_day_repeats(read):
    day = read(PLAIN)
    assert day.at(6 * 3600).tolist() == [0.375, 0.4375]
    assert day.at(86_399).tolist() == [1.125, 0.5]
    assert day.at(86_400 + 6 * 3600).tolist() == [0.375, 0.4375]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding(read, encoding):
    assert_plain(read(("Journée d'été\n" + PLAIN).replace("\n", "\r\n"), encoding))


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , ").upper(),
        'Load, PV and "more\nExported,2024-06-21 09:00\n\n' + PLAIN,
        PLAIN.replace("\n", ",,\n,,,,\n\n"),
        "Time,Load (pu),PV [pu]\nhh:mm,-,-\n" + PLAIN.split("\n", 1)[1],
        'pv,time,load\n0,0:00,"0,5"\n87.5%,12:00,"0,25"\n5E-1,13:30,"1,125"\n',
        "time,load,pv\n13:30,1.125,0.5\n12:00,0.25,0.875\n00:00,0.5,0\n",
        PLAIN + "13:30,1.125,0.5\n# the end\n",
        restamped("12:00 AM", "12:00:00 pm", "1:30 p.m."),
        restamped(
            "2024-06-21T00:00:00+02:00", "2024-06-21T12:00:00.000+02:00", "2024-06-21 13:30Z"
        ),
        restamped("6/7/2024", "6/7/2024 12:00 PM", "6/7/2024 1:30 PM"),
        restamped("21.06.24,00:00", "21.06.24,12:00", "21.06.24,13:30", header="Datum,Uhrzeit"),
        restamped("21-Jun-2024 00:00", "21-Jun-2024 12:00", "21-Jun-2024 13:30"),
    ],
)
def test_the_same_day_however_it_is_saved(read, text):
    assert_plain(read(text))


@pytest.mark.parametrize("end", ["24:00", "00:00"])
def test_a_closing_row_at_midnight_ends_the_day(read, end):
    assert read(f"{PLAIN}{end},0,0\n").times_s[-1] == 86_400


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("time,load,pv\n", "no table"),
        (PLAIN.replace("0.875", "-9999"), r':3: "pv" at 12:00:00 is -9999, a missing-value code'),
        (PLAIN.replace("0.875", ""), r':3: "pv" at 12:00:00 is missing'),
        (PLAIN.replace("0.875", "NaN"), r':3: "pv" at 12:00:00 is missing'),
        (PLAIN.replace("0.875", "O.875"), r':3: "O.875" under "pv" is no number'),
        (PLAIN.replace("0.875", "875"), r":3: .*--pv-scale"),
        (PLAIN.replace("0.875", "-1"), r":3: .*cannot be negative"),
        (PLAIN.replace("0.875", "0,875"), r":3: more values than"),
        (PLAIN.replace("12:00", "25:00"), r':3: "25:00" is no time'),
        (PLAIN.replace("00:00", "noon"), r':2: "noon" is no time'),
        (PLAIN.replace("13:30", "1:30"), r":4: 01:30:00 follows 12:00:00"),
        (PLAIN.replace("13:30", "12:00"), r":4: 12:00:00 follows 12:00:00"),
        (PLAIN.replace("load", "pv"), 'two columns are named "pv"'),
        (PLAIN.replace("load", "laod"), r'(?s)no "load" column.*"laod"'),
        (
            by_the_minute([*range(600), *range(720, 1440)]),
            r":602: a gap of 121 minutes, from 09:59",
        ),
    ],
)
def test_what_is_in_doubt_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_gap_is_bridged_when_short_or_allowed_and_never_in_silence(read):
    short = read(by_the_minute([*range(600), *range(610, 1440)]))
    long = read(by_the_minute([*range(600), *range(720, 1440)]), max_gap=121)
    coded = read(by_the_minute(range(1440), lambda m: -9999 if m == 605 else m / 1440), max_gap=2)
    for day, word in ((short, "gap of 11"), (long, "gap of 121"), (coded, "is missing")):
        assert day.at(605 * 60)[1] == pytest.approx(605 / 1440)
        assert word in day.notes[0]


def test_coarse_nights_are_uneven_steps_and_no_gap(read):
    minutes = [*range(0, 360, 60), *range(360, 1200), *range(1200, 1440, 60), 1439]
    assert read(by_the_minute(minutes)).notes == ()


LOGGER = "stamp,W,amps\n1/2/2024 11:00,-3,50\n1/2/2024 12:00,500,60\n1/3/2024 12:00,1100,75\n"
FROM_LOGGER = {"pv_column": "w", "pv_scale": 0.001, "load_column": "Amps", "load_scale": 0.01}


def test_options_pick_columns_scale_and_date(read):
    day = read(LOGGER, **FROM_LOGGER, date="1/2/2024")
    assert day.values.tolist() == [[0.5, 0], [0.6, 0.5]]
    assert "negative" in day.notes[0]


def test_several_dates_need_a_choice_that_can_be_read_in_one_way(read):
    with pytest.raises(InputError, match=r"1/2/2024, 1/3/2024\. Pick one with --date"):
        read(LOGGER, **FROM_LOGGER)
    with pytest.raises(InputError, match="ambiguous: 2 January 2024 or 1 February 2024"):
        read(LOGGER, **FROM_LOGGER, date="2024-01-02")
    for settled in (LOGGER + "1/13/2024 12:00,0,0\n", LOGGER.replace("stamp", "MM/DD/YYYY")):
        assert read(settled, **FROM_LOGGER, date="2024-01-03").values.tolist() == [[0.75, 1]]


def test_a_mark_that_may_be_for_thousands_needs_evidence(read):
    text = "time\tW\n11:00\t{}\n12:00\t1,200\n"
    picks = {"pv_column": "W", "pv_scale": 0.0005, "load": "1"}
    with pytest.raises(InputError, match='"1,200" is ambiguous'):
        read(text.format("900"), **picks)
    assert read(text.format("900.5"), **picks).at(43_200)[1] == pytest.approx(0.6)
    assert read(text.format("0,9"), **picks).at(43_200)[1] == pytest.approx(0.0006)


@pytest.mark.parametrize(
    ("name", "column", "full", "date"),
    [
        ("irradiance_RMIS_NREL.csv", "irradiance_ghi__7981", 1000, "2/1/2019"),
        ("midc_20181014.txt", "Global PSP [W/m^2]", 1000, None),
        ("serf_east_1min_ac_power.csv", "ac_power__752", 5000, "2022-03-19"),
    ],
)
def test_loggers_own_exports(shared, name, column, full, date):
    path = shared / "days" / "as-exported" / name
    day = read_day(path, Picks(pv_column=column, pv_scale=1 / full, load="typical", date=date))
    header, *rows = (line.split(",") for line in path.read_text().splitlines())
    noon = next(r for r in rows if "12:00" in "".join(r[:2])[:16] and r[0].startswith(date or ""))
    assert day.at(43_200)[1] == pytest.approx(float(noon[header.index(column)]) / full)
    assert day.at(3600)[1] == 0
    assert day.at(19 * 3600)[0] > 2 * day.at(3 * 3600)[0]


def test_the_generated_day_has_sharp_clouds_that_reach_each_site_in_turn(read):
    day = cloudy_day(CASE / "feeder.dss", seed=1)

    def sun(name):
        return day.values[:, day.column_for("pv", name)]

    changes = np.abs(np.diff(sun("pv890a")))
    assert 0.05 < changes.max() < 0.15
    assert (np.diff(day.times_s)[changes > 0.05] == 1).all()
    assert not sun("pv890a")[:300].any()
    assert (sun("pv890a") == sun("pv890b")).all()
    assert (sun("pv890a") != sun("pv806b")).any()
    assert (cloudy_day(CASE / "feeder.dss", seed=2).at(50_000) != day.at(50_000)).any()
    cloudy_day(CASE / "feeder.dss", seed=1).write(text := io.StringIO())
    assert (read(text.getvalue()).values == day.values[:, list(day.places.values())]).all()


@pytest.mark.parametrize("word", ["Bad", "I/O Timeout", "[-11059] No Good Data", "#VALUE!"])
def test_a_historians_word_is_an_empty_cell(read, word):
    text = by_the_minute(range(9), lambda minute: word if minute == 4 else minute / 10)
    assert read(text, max_gap=2).at(240)[1] == pytest.approx(0.4)
    with pytest.raises(InputError, match=r":6: .* is missing .*--max-gap 2"):
        read(text)


def test_a_part_of_a_day_is_named(read):
    assert "only from 08:00 to 16:00" in read(by_the_minute(range(480, 961, 60))).notes[0]
    for minutes in (range(0, 1440, 60), range(30, 1440, 60), [0]):
        assert read(by_the_minute(minutes)).notes == ()


def test_a_factor_that_looks_like_kw_is_named(read):
    (note,) = read("time,load,load.house,pv\n00:00,1.2,3.2,0\n12:00,1,6.1,1\n").notes
    assert '"load.house", by up to 6.1' in note
    assert '"load_kw.house"' in note


def test_a_repeat_or_a_hole_that_is_no_clock_change_is_refused(read):
    again = by_the_minute([*range(130), 128, *range(130, 1440)])
    by_day = by_the_minute([*range(780), *range(720, 1440)])
    off_the_hour = by_the_minute([*range(100), *range(160, 1440)])
    for text, message in ((again, "follows"), (by_day, "follows"), (off_the_hour, "gap of 61")):
        with pytest.raises(InputError, match=message):
            read(text)
