"""Whatever a release offered or wrote goes on working."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from tests.control.support import alarms_of, day_of
from tests.processes import until
from tests.released.survey import CURVES, RELEASES, SET_POINTS
from tests.support import ROOT
from vvcd import load_site
from vvcd.evidence.record import Record
from vvcd.evidence.report.totals import Totals
from vvcd.service.journal import Journal
from vvcd.service.monitor.history import History
from vvcd.values import Command, Curve
from vvcd_sim.study.bench import Bench


def journal_of(release, folder):
    return Journal(shutil.copyfile(release / "journal.sqlite", folder / "journal.sqlite"))


def stored_of(journal, name):
    return next(each for each in journal.state()["devices"] if each["name"] == name)


def test_every_command_flag_exit_code_route_key_metric_and_name_is_still_there():
    command = [sys.executable, "-m", "tests.released.survey"]
    today = set(subprocess.check_output(command, cwd=ROOT, text=True).splitlines())
    promised = [(release / "surface.txt").read_text().splitlines() for release in RELEASES]
    assert sorted(set().union(*promised) - today) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_event_of_its_journal_is_read(release, tmp_path):
    journal = journal_of(release, tmp_path)
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
        rows = db.execute("SELECT unix_s, kind, message, data FROM events ORDER BY id").fetchall()
    assert journal.recent(999) == [(*row, json.loads(data)) for *row, data in rows] != []


async def test_its_spent_steps_lock_out_and_unconfirmed_pulse_still_bind(tmp_path):
    journal = journal_of(SET_POINTS, tmp_path)
    day = day_of((0, 0.4, 0.3), (7200, 0.45, 0.35))
    bench = Bench(load_site(SET_POINTS), day, journal=journal, mode=None)
    await bench.cycle.set_mode("auto")
    assert stored_of(journal, "vrb")["motion"]["pulse"]
    await bench.run(40)
    assert bench.rack.device("vrb").pulses == 0

    await bench.run(300)
    assert not stored_of(journal, "vrb")["motion"]["pulse"]
    assert [alarm.subject for alarm in alarms_of(bench, "budget_spent")] == ["vra"]
    assert [alarm.subject for alarm in alarms_of(bench, "locked_out")] == ["vrc"]
    assert (bench.rack.device("vra").pulses, bench.rack.device("vrc").writes) == (0, 0)


async def test_its_spent_curves_and_stated_switches_still_bind(tmp_path):
    journal = journal_of(CURVES, tmp_path)
    bench = Bench(load_site(CURVES), day_of((0, 0.4, 0.9)), journal=journal, mode=None)
    await bench.run(20)
    status = bench.cycle.status()
    assert status.mode == "auto"
    stated = {each.name: each.closed for each in status.switches if each.known == "stated"}
    assert stated == {"breaker": True, "tie": False}

    await bench.run(400)
    spent = {device.name: device.curves_last_day for device in bench.cycle.status().devices}
    for name in ("middle", "end"):
        assert (spent[name], bench.rack.device(name).adoptions) == (1, 0)


async def test_the_owners_settings_in_its_journal_are_put_back(tmp_path):
    """Only the journal has them: these inverters have never had their owners' curve."""
    feeder = (CURVES / "feeder.dss").read_text()
    (plant := tmp_path / "plant.dss").write_text(feeder.replace("0.3 0 0 -0.3", "0.1 0 0 -0.1"))
    bench = Bench(load_site(CURVES), day_of((0, 0.4, 0.9)), plant_path=plant, mode="off")
    names, ours = ("middle", "fara", "end"), Curve((0.93, 0.99, 1.01, 1.07), (50, 0, 0, -50), 5)
    await bench.run(10)
    await bench.cycle.books.carry_out([Command(name, "curve", curve=ours) for name in names], 1)
    await bench.run(30)
    assert all(bench.plant.points[name].curve for name in names)

    bench.journal = journal_of(CURVES, tmp_path)
    bench.restart(mode=None)
    await bench.cycle.set_mode("off")
    await bench.run(120)
    assert not any(record.is_open for record in bench.cycle.books.ledger.values())
    middle, fara, end = (bench.plant.points[name].curve for name in names)
    assert fara is None
    assert middle.volts_pu == end.volts_pu == pytest.approx((0.92, 0.98, 1.02, 1.08))
    assert middle.kvar + end.kvar == pytest.approx((99, 0, 0, -99, 120, 0, 0, -120), abs=0.1)


def test_every_minute_of_its_history_is_shown(tmp_path):
    lines = shutil.copyfile(CURVES / "history.jsonl", tmp_path / "history.jsonl").read_text()
    written = [json.loads(line) for line in lines.splitlines()]
    with closing(History(tmp_path, clock=lambda: written[-1]["unix_s"] + 60)) as history:
        shown = json.loads(json.dumps(until(lambda: history.document()["minutes"])))
    assert [{key: minute[key] for key in written[0]} for minute in shown] == written
    assert [path.name for path in tmp_path.iterdir()] == ["record.sqlite"]
    totals = Totals(Record(tmp_path).batches())
    assert totals.total("control_s") == 60 * sum(minute["in_control"] for minute in written)
