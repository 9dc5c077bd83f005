import json
import os
import subprocess

from tests.simulators.hosting.support import FEEDER
from tests.simulators.study.test_study import Page
from tests.support import BIN
from vvcd.cli.init import write_site

NAME = "<b>$x^$&amp;"


def test_it_prints_the_mapping_writes_the_report_and_leaves_nothing_else(tmp_path):
    (feeder := tmp_path / "stiff.dss").write_text(FEEDER.format("").replace("far", NAME))
    (tmp_path / "day.csv").write_text("time,load,pv\n00:00,1,1\n")
    write_site(feeder, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    options = ("--bus", NAME, "--day=day.csv", "--strategy=local", "--resolution=20", "--json")
    done = subprocess.run(
        [BIN / "vvcd-sim", "hosting", "site.toml", *options, "--report=report.html"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    ((strategy, answer),) = json.loads(done.stdout).items()
    assert (strategy, answer["kind"]) == ("local", "voltage")
    assert answer["kw"] <= 1050 < answer["fails_kw"] <= 1.2 * answer["kw"]
    assert answer["limit"].startswith(f"voltage at {NAME}.")
    assert "Proving: 100%" in done.stderr
    page = Page((report := tmp_path / "report.html").read_text(encoding="utf-8"))
    assert page.tags.count("svg") == 2 and "b" not in page.tags
    assert page.text.count(NAME) == 4  # on each map, and in the list
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path != report} == before
