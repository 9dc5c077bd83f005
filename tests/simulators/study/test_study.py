import csv
import json
import subprocess
from functools import partial
from html.parser import HTMLParser
from itertools import combinations

import pytest
from matplotlib.text import Text

from tests import warm
from tests.grid.reference import written
from tests.simulators.plant.test_plant import SMALL, day_of, referee, site_with
from tests.support import BIN, CASE
from vvcd.cli.init import write_site
from vvcd.errors import VvcdError
from vvcd.pages.drawing import style
from vvcd.site import load_site
from vvcd_sim.days.generated import cloudy_day
from vvcd_sim.plant.plant import Plant
from vvcd_sim.study import charts
from vvcd_sim.study.bench import Bench
from vvcd_sim.study.command import StudyCommand
from vvcd_sim.study.report import render_report
from vvcd_sim.study.run import run_study

DAY = "time,load,pv\n00:00,0.3,0\n11:00,0.3,0.2\n11:02,0.3,1\n14:00,0.5,1\n14:02,1.2,0.1\n"
HOSTILE = "<img src=x onerror=alert(1)>$\\bad{$"


def study(*arguments, status=0):
    done = warm.run([BIN / "vvcd-sim", "study", *arguments])
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A small feeder with its site and a day, as the working folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.dss").write_text(SMALL)
    (tmp_path / "day.csv").write_text(DAY)
    write_site(tmp_path / "small.dss", tmp_path)
    return tmp_path


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key.endswith(("src", "href"))]

    def handle_data(self, data):
        self.text.append(data)


def test_the_referee_confirms_a_day_under_the_daemons_cycle(shared, folder):
    site = folder / "site.toml"
    text = site.read_text().replace('mode = "auto"', 'mode = "off"', 2)
    site.write_text(text.replace("poll_s = 10", "poll_s = 60"))  # the referee needs a whole day
    before = set(folder.iterdir())
    done = study("site.toml", "--day=day.csv", "--trace=trace.csv", "--json")
    score = json.loads(done.stdout)
    expected = json.loads(referee(shared, "replay", "small.dss", "day.csv", "trace.csv"))
    assert {key: score[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert score["curves_per_inverter"] > 0
    assert "100%" in done.stderr
    assert set(folder.iterdir()) - before == {folder / "trace.csv"}


def test_a_report_compares_all_four_and_the_json_and_trace_are_the_sites_own(folder, brief_warm_up):
    part = ("--start=11:00", "--hours=0.25")
    done = study(*part, "--report=report.html", "--trace=trace.csv", "--json")
    score = json.loads(done.stdout)
    strategies = [each["strategy"] for each in (score, *score["compared"])]
    assert strategies == ["adaptive", "shi-baran", "volt-var", "local"]
    rows = list(csv.DictReader((folder / "trace.csv").read_text().splitlines()))
    assert (rows[0]["time"], rows[-1]["time"], len(rows)) == ("11:00:00", "11:14:50", 90)
    assert any(float(row["kvar.pv890a"]) for row in rows)
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert page.tags.count("svg") == 6
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert f"{score['loss_kwh']:,.1f} kWh" in page.text
    sides = [text for text in page.text if text in ("vvcd", "no vvcd")]
    assert sides == ["vvcd", "vvcd", "no vvcd", "no vvcd"]
    for base in score["compared"][1:]:
        saved_kwh = score["business_case"][base["strategy"]]["energy_saved_kwh"]
        assert saved_kwh == pytest.approx(base["import_kwh"] - score["import_kwh"])
        assert any(f"{abs(saved_kwh)} kWh" in t and t.startswith("Against") for t in page.text)


def test_only_local_runs_on_a_plant_that_lacks_a_device(folder, brief_warm_up):
    options = ("--plant", CASE / "conventional.dss", "--hours=0.1")
    assert 'tap_changer "ltc"' in study(*options, status=2).stderr
    assert "own controls" in study(*options, "--strategy=local").stdout


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--report=missing/report.html", "cannot write it"),
        ("--trace=day.csv", "already uses that file"),
        ("--strategy=adaptve", 'Did you mean "adaptive"?'),
        ("--event=noon open main", "no time of day"),
        ("--days=all", "not every row has a date"),
        ("--start=25:00", "no time of day"),
        ("--meter-error=nan", "give a number"),
    ],
)
def test_a_bad_option_is_refused_before_the_run(folder, option, message):
    done = study("site.toml", "--day=day.csv", option, status=2)
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert (folder / "day.csv").read_text() == DAY


def test_names_stay_text_in_the_report(folder, brief_warm_up):
    name = "<script>$x^$&amp;"
    feeder = SMALL.replace("PVSystem.roof", f"PVSystem.{name}").replace(".reg ", f"._{name} ")
    (folder / "odd.dss").write_text(feeder.replace("transformer=reg", f"transformer=_{name}"))
    site = load_site(write_site(folder / "odd.dss", folder / "odd"))
    site, day = site.model_copy(update={"name": HOSTILE}), day_of((0, 0.2, 1), (60, 1.6, 0))
    page = Page(render_report(site, day, [run_study(site, day, duration_s=600)]))
    assert not {"script", "img"} & set(page.tags)
    assert f"Inverter {name}" in page.text
    assert page.text.count(f"_{name}") > 1  # in the legend, and beside its steps
    assert any(HOSTILE in text for text in page.text)


def test_a_feeder_with_no_inverter_or_tap_has_a_report_too(folder, brief_warm_up):
    lines = [line for line in SMALL.splitlines() if "PVSystem" not in line and ".own" not in line]
    (folder / "bare.dss").write_text("\n".join(lines))
    write_site(folder / "bare.dss", folder / "bare")
    (folder / "day.csv").write_text("time,load\n00:00,0.5\n")
    study(
        "bare/site.toml",
        "--day=day.csv",
        "--hours=0.1",
        "--strategy=adaptive",
        "--report=report.html",
    )
    assert Page((folder / "report.html").read_text(encoding="utf-8")).tags.count("svg") == 4


async def test_the_bench_outlives_a_crash_and_takes_a_new_daemon(folder):
    bench = Bench(load_site(folder), day_of((0, 1, 0.5)))
    roof, tap = bench.plant.points["roof"], bench.plant.points["reg"]
    await bench.run(600)
    assert roof.setpoint_kvar is not None or roof.curve
    assert tap.held
    bench.crash()
    assert await bench.run(900) == []
    assert (roof.setpoint_kvar, roof.curve, tap.held) == (None, None, False)
    bench.restart()
    await bench.run(600)
    assert roof.setpoint_kvar is not None or roof.curve
    assert bench.clock() == 2100


def test_a_closed_pipe_does_not_cost_the_trace(folder):
    command = [BIN / "vvcd-sim", "study", "site.toml", "--hours=0.1", "--trace=trace.csv"]
    command += ["--strategy=local"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.close()
    assert len((folder / "trace.csv").read_text().splitlines()) == 37


def test_it_names_scored_buses_that_vvcd_does_not_watch(shared, tmp_path, brief_warm_up):
    path = write_site(shared / "feeders/public/37Bus/ieee37.dss", tmp_path)

    def notes():
        return " ".join(run_study(load_site(path), day_of((0, 1, 0)), duration_s=10).notes)

    assert "applies no band: 799." in notes()
    path.write_text(path.read_text().replace("[control]", '[control]\nignore_buses = ["799"]'))
    assert "applies no band" not in notes()


def test_polls_faster_than_the_plants_step_change_nothing(tmp_path, brief_warm_up):
    path, day = write_site(CASE / "feeder.dss", tmp_path), day_of((0, 0.3, 0), (300, 0.3, 1))
    usual = run_study(load_site(path), day, duration_s=400)
    path.write_text(path.read_text().replace("poll_s = 10", "poll_s = 2"))
    assert run_study(load_site(path), day, duration_s=400).summary == usual.summary


def test_many_days_add_up_and_report_the_worst(folder, brief_warm_up):
    loads = {"2024-06-01": 0.3, "2024-06-02": 2.4, "2024-06-03": 9, "2024-07-01": 2.2}
    rows = [f"{on} 00:00,{load},0" for on, load in loads.items()]
    (folder / "day.csv").write_text("\n".join(["time,load,pv", *rows]))
    options = ("--days=all", "--hours=0.1", "--strategy=local", "--report=report.html", "--json")
    done = study("site.toml", "--day=day.csv", *options, status=1)
    assert "No score for local on 2024-06-03" in done.stderr
    score = json.loads(done.stdout)
    assert [day["violation_s"] for day in score["days"]] == [0, 360, 360]
    assert (score["violation_s"], score["worst_day"]) == (720, "2024-06-02")
    assert score["loss_kwh"] == pytest.approx(sum(day["loss_kwh"] for day in score["days"]))
    assert score["nodes"][0] == {"node": "far.1", "violation_s": 720, "furthest_pu": score["v_min"]}
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert page.tags.count("svg") == 7
    assert "The worst day: 2024-06-02" in page.text


def test_a_strategy_that_fails_leaves_the_others_their_scores(folder, capsys):
    site = load_site(folder)

    def run(day, strategy, progress):
        return (
            1 / 0
            if strategy == "adaptive"
            else run_study(site, day, strategy=strategy, duration_s=10)
        )

    command = StudyCommand(site, run, ["adaptive", "local"], 0, True, None, None)
    with pytest.raises(VvcdError, match=r"No score for adaptive: .*ZeroDivisionError"):
        command.one_day(day_of((0, 1, 0)))
    score = json.loads(capsys.readouterr().out)
    assert (list(score), score["compared"][0]["violation_s"]) == (
        ["strategy", "error", "compared"],
        0,
    )


def test_an_event_switches_the_plant_and_the_score_names_alarms_and_nodes(folder, brief_warm_up):
    (folder / "day.csv").write_text("time,load,pv\n00:00,2.6,1\n")
    site = folder / "site.toml"  # curves would give up watts for vars, and add to what is lost
    site.write_text(site.read_text().replace('dispatch = "curve"', 'dispatch = "setpoint"'))
    options = ("--hours=0.1", "--event=00:05 open Main", "--json")
    score = json.loads(study("site.toml", "--day=day.csv", *options).stdout)
    assert score["pv_lost_kwh"] == 8  # 480 kW for the last minute
    assert {node["node"]: node["violation_s"] for node in score["nodes"]}["far.1"] == 300
    assert score["nodes_out_of_band"] == len(score["nodes"]) > 0
    assert score["alarms"] == len(score["alarm_texts"]) > 0
    assert all(alarm["message"] and alarm["kind"] for alarm in score["alarm_texts"])


def test_solar_that_is_written_as_a_generator_or_a_negative_load_follows_the_sun(folder):
    more = "New Generator.farm bus1=far kv=12.47 kw=500 kva=600 pf=1\n"
    (folder / "small.dss").write_text(SMALL + more + "New Load.roofs bus1=far kv=12.47 kw=-5000")
    site = site_with(inverter=[{"name": "farm", "element": "Generator.farm"}])
    day = cloudy_day(folder / "small.dss")
    plant = Plant(folder / "small.dss", site, day, start_s=3600)
    assert (plant.points["farm"].kw, plant.state.load_kw) == pytest.approx((0, 620), abs=100)
    assert plant.step(43_500).pv_kw[-1] == pytest.approx(500 * day.at(43_500)[1])


def test_the_scores_of_a_wrong_model_come_with_its_warning(folder, capsys):
    wrong = written(folder, "Redirect small.dss\nNew Load.x bus1=far.1 phases=1", "wrong.dss")
    site, day, report = load_site(folder / "site.toml"), day_of((0, 1, 0.5)), folder / "report.html"
    run = partial(run_study, site, plant_path=wrong, duration_s=20)
    StudyCommand(site, run, ["local"], 0, False, None, report, wrong).one_day(day)
    for text in (capsys.readouterr().out, report.read_text().partition("</header>")[0]):
        assert "before you trust these scores" in text and "wrong.dss:2: load.x" in text
    StudyCommand(site, run, ["local"], 0, True, None, None, wrong).one_day(day)
    assert "load.x" in json.loads(capsys.readouterr().out)["model_warnings"][0]


def test_with_all_four_strategies_no_title_or_legend_is_cut_or_covered(folder, brief_warm_up):
    site, names = load_site(folder), ("adaptive", "shi-baran", "volt-var", "local")
    studies = [run_study(site, day_of((0, 1, 0.5)), strategy=it, duration_s=20) for it in names]
    with style():
        for figure in charts.profiles(studies, site), charts.inverter(studies, 0):
            figure.draw_without_rendering()
            titles = [text for axes in figure.axes for text in axes.findobj(Text)]
            titles = [text for text in titles if "vvcd" in text.get_text()]
            boxes = [each.get_window_extent() for each in (*figure.legends, *titles)]
            assert all(0 <= box.x0 < box.x1 <= figure.bbox.x1 for box in boxes)
            assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
