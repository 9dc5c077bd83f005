import csv
import json
import subprocess
from html.parser import HTMLParser

import pytest

from tests.simulators.plant.test_plant import SMALL, day_of, referee
from tests.support import BIN, CASE
from vvcd.cli.init import write_site
from vvcd.site import load_site
from vvcd_sim.study.bench import Bench
from vvcd_sim.study.report import render_report
from vvcd_sim.study.run import run_study

DAY = "time,load,pv\n00:00,0.3,0\n11:00,0.3,0.2\n11:02,0.3,1\n14:00,0.5,1\n14:02,1.2,0.1\n"
HOSTILE = "<img src=x onerror=alert(1)>$\\bad{$"


def study(*arguments, status=0):
    command = [BIN / "vvcd-sim", "study", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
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
    site.write_text(site.read_text().replace('mode = "auto"', 'mode = "off"', 2))
    before = set(folder.iterdir())
    done = study("site.toml", "--day=day.csv", "--trace=trace.csv", "--json")
    score = json.loads(done.stdout)
    expected = json.loads(referee(shared, "replay", "small.dss", "day.csv", "trace.csv"))
    assert {key: score[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert score["setpoint_writes_per_inverter"] > 0
    assert "100%" in done.stderr
    assert set(folder.iterdir()) - before == {folder / "trace.csv"}


def test_a_report_compares_all_four_and_the_json_and_trace_are_the_sites_own(folder):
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


def test_only_local_runs_on_a_plant_that_lacks_a_device(folder):
    options = ("--plant", CASE / "conventional.dss", "--hours=0.1")
    assert 'tap_changer "ltc"' in study(*options, status=2).stderr
    assert "own controls" in study(*options, "--strategy=local").stdout


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--report=missing/report.html", "cannot write it"),
        ("--trace=day.csv", "already uses that file"),
        ("--strategy=adaptve", 'Did you mean "adaptive"?'),
        ("--start=25:00", "no time of day"),
        ("--meter-error=nan", "give a number"),
    ],
)
def test_a_bad_option_is_refused_before_the_run(folder, option, message):
    done = study("site.toml", "--day=day.csv", option, status=2)
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert (folder / "day.csv").read_text() == DAY


def test_names_stay_text_in_the_report(folder):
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


def test_a_feeder_with_no_inverter_or_tap_has_a_report_too(folder):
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
    assert roof.setpoint_kvar is not None
    assert tap.held
    bench.crash()
    assert await bench.run(900) == []
    assert (roof.setpoint_kvar, tap.held) == (None, False)
    bench.restart()
    await bench.run(600)
    assert roof.setpoint_kvar is not None
    assert bench.clock() == 2100


def test_a_closed_pipe_does_not_cost_the_trace(folder):
    command = [BIN / "vvcd-sim", "study", "site.toml", "--hours=0.1", "--trace=trace.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.close()
    assert len((folder / "trace.csv").read_text().splitlines()) == 37


def test_it_names_scored_buses_that_vvcd_does_not_watch(shared, tmp_path):
    path = write_site(shared / "feeders/public/37Bus/ieee37.dss", tmp_path)
    assert "applies no band: 799." in study(path, "--hours=0.01", "--json").stderr
    path.write_text(path.read_text().replace("[control]", '[control]\nignore_buses = ["799"]'))
    assert "applies no band" not in study(path, "--hours=0.01", "--json").stderr


def test_polls_faster_than_the_plants_step_change_nothing(tmp_path):
    path, day = write_site(CASE / "feeder.dss", tmp_path), day_of((0, 0.3, 0), (300, 0.3, 1))
    usual = run_study(load_site(path), day, duration_s=400)
    path.write_text(path.read_text().replace("poll_s = 10", "poll_s = 2"))
    assert run_study(load_site(path), day, duration_s=400).summary == usual.summary
