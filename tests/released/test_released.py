"""Whatever release 8c9f5c8 offered or wrote goes on working."""

import shutil
import subprocess
import sys

from tests.control.support import alarms_of, day_of
from tests.released.survey import DATA
from tests.support import ROOT
from vvcd import load_site
from vvcd.service.journal import Journal
from vvcd_sim.study.bench import Bench


def test_every_command_flag_exit_code_route_key_metric_and_name_is_still_there():
    command = [sys.executable, "-m", "tests.released.survey"]
    today = set(subprocess.check_output(command, cwd=ROOT, text=True).splitlines())
    promised = (DATA / "surface.txt").read_text().splitlines()
    assert [fact for fact in promised if fact not in today] == []


async def test_its_spent_steps_lock_out_and_unconfirmed_pulse_still_bind(tmp_path):
    journal = Journal(shutil.copyfile(DATA / "journal.sqlite", tmp_path / "journal.sqlite"))
    day = day_of((0, 0.4, 0.3), (7200, 0.45, 0.35))
    bench = Bench(load_site(DATA), day, journal=journal, mode=None)
    await bench.cycle.set_mode("auto")
    assert journal.state()["switches"]["vrb"]["pulse"]
    await bench.run(40)
    assert bench.rack.device("vrb").pulses == 0

    await bench.run(300)
    assert not journal.state()["switches"]["vrb"]["pulse"]
    assert [alarm.subject for alarm in alarms_of(bench, "budget_spent")] == ["vra"]
    assert [alarm.subject for alarm in alarms_of(bench, "locked_out")] == ["vrc"]
    assert (bench.rack.device("vra").pulses, bench.rack.device("vrc").writes) == (0, 0)
