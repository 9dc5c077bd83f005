import json
import subprocess

import pytest

from tests import warm
from tests.grid import reference
from tests.support import BIN, CASE


def vvcd_powerflow(*arguments):
    return warm.run([BIN / "vvcd", "powerflow", *arguments])


def test_the_json_agrees_with_opendss():
    result = json.loads(vvcd_powerflow(CASE / "feeder.dss", "--json").stdout)
    with reference.solved(CASE / "feeder.dss") as dss:
        expected = dict(zip(dss.Circuit.AllNodeNames(), reference.voltages_pu(dss), strict=True))
        assert result["voltages_pu"] == pytest.approx(expected, abs=1e-5)
        assert result["loss_kw"] == pytest.approx(reference.loss_kw(dss), rel=1e-4)
        assert result["taps"] == {c.Transformer(): c.TapNumber() for c in dss.RegControls}


def test_the_summary_reads_plainly(tmp_path):
    lines = vvcd_powerflow(reference.small(tmp_path, "New Capacitor.c b states=[0]")).stdout
    rows = dict(line.split(maxsplit=1) for line in lines.splitlines())
    assert rows["load"].startswith("1,300.0 kW")
    assert rows["lowest"].endswith("pu at b.1")
    assert (rows["taps"], rows["capacitors"]) == ("none", "c off")


def test_a_missing_file_is_one_message(tmp_path):
    result = vvcd_powerflow(tmp_path / "absent.dss")
    assert (result.returncode, result.stdout) == (2, "")
    assert "absent.dss: cannot read it" in result.stderr and result.stderr.count("\n") == 1


def test_it_runs_in_a_folder_that_is_gone(tmp_path):
    (gone := tmp_path / "gone").mkdir()
    command = [BIN / "vvcd", "powerflow", reference.small(tmp_path)]
    done = subprocess.run(command, cwd=gone, preexec_fn=gone.rmdir, capture_output=True)
    assert done.returncode == 0, done.stderr
