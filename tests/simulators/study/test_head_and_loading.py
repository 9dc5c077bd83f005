"""On a stiff source, where a load of 300 kW and 400 kvar draws 500 kVA, or 28.87 A at 10 kV."""

import json

import pytest

from tests.simulators.plant.test_plant import DEVICES, SMALL, day_of, site_with
from tests.simulators.study.test_study import Page, study
from vvcd.cli.init import write_site
from vvcd_sim.plant.plant import Plant
from vvcd_sim.plant.switches import Switching
from vvcd_sim.study.report import render_report
from vvcd_sim.study.run import run_study
from vvcd_sim.study.terminal import print_scores

AMPS = 500 / 10 / 3**0.5
WIRE = "gmrac=0.02 diam=0.7 rac=0.3 runits=mi radunits=in gmrunits=ft"
FEEDER = f"""
New Circuit.stiff bus1=source basekv=10 pu=1 mvasc3=1e6 mvasc1=1e6
New LineCode.unrated nphases=3 r1=0.001 x1=0.001 r0=0.001 x0=0.001 c1=0 c0=0
New LineCode.thin like=unrated normamps=50
New LineCode.thick like=unrated normamps=400
New WireData.unrated {WIRE}
New WireData.thick {WIRE} normamps=400
New LineSpacing.arm nconds=3 nphases=3 x=[-4 0 4] h=[30 30 30] units=ft
New LineGeometry.unrated nconds=3 nphases=3 spacing=arm wires=[unrated unrated unrated]
New LineGeometry.wired nconds=3 nphases=3 spacing=arm wires=[thick thick thick]
New LineGeometry.rated nconds=3 nphases=3 spacing=arm wires=[unrated unrated unrated] normamps=80
New XfmrCode.unrated phases=3
New XfmrCode.rated phases=3 kvas=[2000 2000]
{{}}
New Load.town bus1=far kv=10 kw=300 kvar=400
Set VoltageBases=[10]
CalcVoltageBases
"""
LINE = "New Line.main bus1=source bus2=far length=0.001 "
TRANSFORMER = "New Transformer.main {} buses=[source far] kvs=[10 10] xhl=0.001 %loadloss=0.001"
STEADY = day_of((0, 1, 1))


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    """A large feeder's currents are read in another way."""
    if request.param == "large":
        monkeypatch.setattr("vvcd_sim.plant.loading.LARGE", 0)


def study_of(folder, text, day=STEADY, duration_s=10, **options):
    (path := folder / "stiff.dss").write_text(FEEDER.format(text))
    return run_study(
        site_with(), day, strategy="local", plant_path=path, duration_s=duration_s, **options
    )


@pytest.mark.parametrize(
    ("text", "amps"),
    [
        (LINE, None),
        (LINE + "normamps=400", 400),
        (LINE + "linecode=unrated", None),
        (LINE + "linecode=unrated switch=yes", None),
        (LINE + "linecode=unrated normamps=400", 400),
        (LINE + "linecode=unrated normamps=20 emergamps=30", 20),
        (LINE + "linecode=thin", 50),
        (LINE + "linecode=thick", 400),
        (LINE + "geometry=unrated", None),
        (LINE + "geometry=wired", 400),
        (LINE + "geometry=rated", 80),
        (LINE + "spacing=arm wires=[unrated unrated unrated]", None),
        (LINE + "spacing=arm wires=[thick thick thick]", 400),
        (TRANSFORMER.format(""), None),
        (TRANSFORMER.format("kvas=[1000 1000]"), AMPS * 1100 / 500),
        (TRANSFORMER.format("normhkva=400"), AMPS * 400 / 500),
        (TRANSFORMER.format("xfmrcode=unrated"), None),
        (TRANSFORMER.format("xfmrcode=rated"), AMPS * 2200 / 500),
    ],
)
def test_only_a_rating_that_the_feeder_gives_counts(any_size, tmp_path, text, amps):
    score = study_of(tmp_path, text).summary
    expected = (round(100 * AMPS / amps, 1), text.split()[1].lower()) if amps else (None, None)
    assert (score["worst_loading_pct"], score["worst_loaded"]) == expected


def test_vars_are_net_and_the_peak_and_the_loading_are_of_the_worst_step(tmp_path):
    day = day_of((0, 1, 0), (170, 1, 0), (180, 0.25, 0))
    text = LINE + "linecode=thin\nNew Capacitor.bank bus1=far kv=10 kvar=300"
    score = study_of(tmp_path, text, day, duration_s=360).summary
    assert score["import_kvarh"] == (100 - 200) * 180 / 3600
    assert score["peak_kw"] == 300
    assert score["worst_loading_pct"] == 36.5  # 316 kVA of 866


def test_export_loads_a_line_too_and_is_a_negative_peak(tmp_path):
    text = LINE + "linecode=thin\nNew PVSystem.farm bus1=far kv=10 pmpp=600 kva=600"
    score = study_of(tmp_path, text).summary
    assert (score["peak_kw"], score["worst_loading_pct"]) == (-300, 57.7)


def test_a_tie_counts_once_it_is_closed(any_size, tmp_path):
    text = LINE + "linecode=thin\nNew Line.tie like=main bus1=source bus2=far normamps=20 enabled=n"
    assert study_of(tmp_path, text).summary["worst_loaded"] == "line.main"
    moves = [Switching(10, "tie", True), Switching(10, "main", False)]
    score = study_of(tmp_path, text, duration_s=30, switching=moves).summary
    assert (score["worst_loading_pct"], score["worst_loaded"]) == (144.3, "line.tie")


def test_a_line_that_its_fuse_opens_carries_nothing(any_size, tmp_path):
    text = LINE + "linecode=thin\nNew Fuse.f monitoredobj=line.main ratedcurrent=10"
    day = day_of((0, 0.1, 0), (10, 0.1, 0), (20, 1, 0))
    done = study_of(tmp_path, text, day, duration_s=600)
    assert done.summary["worst_loading_pct"] <= 57.7
    assert done.record.plant.state.loading.pct < 0.1


@pytest.mark.parametrize("main_amps", [20, 2000])
def test_both_ways_agree_while_taps_move_and_are_held(tmp_path, monkeypatch, main_amps):
    feeder = tmp_path / "small.dss"
    feeder.write_text(SMALL.replace("x0=4", f"x0=4 normamps={main_amps}"))

    def loadings():
        plant = Plant(feeder, site_with(**DEVICES), day_of((0, 0.2, 1), (300, 1.5, 0)))
        for time_s in range(0, 300, 10):
            plant.points["reg"].held = plant.points["bank"].held = 100 < time_s < 200
            plant.points["reg"].target = -8 if time_s == 150 else None
            yield from plant.step(time_s).loading
        assert plant.points["reg"].operations

    small = list(loadings())
    monkeypatch.setattr("vvcd_sim.plant.loading.LARGE", 0)
    assert list(loadings()) == pytest.approx(small)
    assert small[-1] == ("line.main" if main_amps == 20 else "transformer.reg")


@pytest.mark.parametrize("code", ["thin", "unrated"])
def test_the_terminal_and_the_report_show_them(tmp_path, capsys, code):
    done = study_of(tmp_path, LINE + f"linecode={code}", duration_s=90)
    print_scores([done.summary])
    report = " ".join(Page(render_report(site_with(), STEADY, [done])).text)
    for text in (capsys.readouterr().out, report):
        assert "10.0 kvarh" in text
        assert "300.0 kW" in text
        for words in ("Worst loading", "57.7%", "was on line.main under local."):
            assert (words in text) == (code == "thin")


def test_many_days_sum_the_vars_and_keep_the_highest_peak_and_loading(tmp_path):
    """The second day's sun loads the spur more than any day's load does the main line."""
    spur = """linecode=thin
    New Line.spur like=main bus1=far bus2=farm normamps=10
    New PVSystem.farm bus1=farm kv=10 pmpp=200 kva=200"""
    (feeder := tmp_path / "stiff.dss").write_text(FEEDER.format(LINE + spur))
    rows = ("time,load,pv", "2024-06-01 00:00,1,0", "2024-06-02 00:00,0.5,1")
    (days := tmp_path / "days.csv").write_text("\n".join(rows))
    options = ("--day", days, "--days=all", "--hours=0.1", "--strategy=local", "--json")
    score = json.loads(study(write_site(feeder, tmp_path), *options).stdout)
    keys = ("import_kvarh", "peak_kw", "worst_loading_pct", "worst_loaded")
    assert [[each[key] for key in keys] for each in (*score["days"], score)] == [
        [40, 300, 57.7, "line.main"],
        [20, -50, 115.5, "line.spur"],
        [60, 300, 115.5, "line.spur"],
    ]
    assert score["head_power_factor"] == pytest.approx((300 + 50) / (500 + 206.2), abs=0.002)
