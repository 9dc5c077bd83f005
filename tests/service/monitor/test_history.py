import sqlite3
import threading
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from tests.service.reports import MARKUP, report
from vvcd.evidence.record import Record
from vvcd.service.monitor.history import MINUTES, History
from vvcd.service.recording import keeper

DAY_S = 86_400


@pytest.fixture
def clock():
    return SimpleNamespace(now_s=1000 * DAY_S)


def opened(folder, clock, speed=1):
    return closing(History(folder, speed, lambda: clock.now_s))


def run(history, clock, polls, every_s=60):
    status = report(name=MARKUP).status
    for _ in range(polls):
        history.add(status)
        clock.now_s += every_s


def kept(folder, clock, speed=1):
    """What a daemon that starts now would show."""
    with opened(folder, clock, speed) as history:
        pass
    return history.document()["minutes"]


def test_a_minute_keeps_its_extremes_and_every_alarm(tmp_path, clock):
    usual = report().status
    seen = usual.estimate
    swell = replace(seen, highest=replace(seen.highest, pu=1.07), violation_pu=0.02, pv_kw=1)
    with opened(tmp_path, clock) as history:
        for estimate in (seen, swell, None):
            history.add(replace(usual, estimate=estimate))
        history.add(replace(usual, alarms=()))
    [minute] = kept(tmp_path, clock)
    assert (minute["lowest_pu"], minute["highest_pu"], minute["pv_kw"]) == (0.98, 1.07, 900)
    assert minute["out_of_band"]
    assert (minute["alarms"], minute["positions"]) == ({"device_down": "lost"}, {"ltc": 4})


@pytest.mark.parametrize("speed", [1, 60])
def test_a_day_of_the_daemons_clock_survives_restarts(tmp_path, clock, speed):
    for minutes in (MINUTES, 10):
        with opened(tmp_path, clock, speed) as history:
            run(history, clock, minutes, 60 / speed)
    assert len(kept(tmp_path, clock, speed)) == MINUTES
    clock.now_s += DAY_S / speed / 4
    assert len(kept(tmp_path, clock, speed)) == MINUTES * 3 / 4


def test_a_restart_within_a_minute_leaves_a_gap(tmp_path, clock):
    for _ in range(2):
        with opened(tmp_path, clock) as history:
            run(history, clock, 2, 10)
        clock.now_s += 15
    spans = [(m["unix_s"] % 60, m["until_unix_s"] % 60) for m in kept(tmp_path, clock)]
    assert spans == [(0, 10), (35, 45)]


def test_a_damaged_record_is_set_aside_and_a_new_one_begun(tmp_path, clock):
    (tmp_path / "record.sqlite").write_bytes(rubbish := b"\xff" * 5000)
    with opened(tmp_path, clock) as history:
        run(history, clock, 3)
    assert len(kept(tmp_path, clock)) == 3
    assert [path.read_bytes() for path in tmp_path.glob("record-damaged-*")] == [rubbish]


def test_the_record_of_a_later_release_is_left_as_it_is(tmp_path, clock):
    with opened(tmp_path, clock) as history:
        run(history, clock, 1)
    with closing(sqlite3.connect(path := tmp_path / "record.sqlite")) as db:
        db.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    with opened(tmp_path, clock) as history:
        run(history, clock, 5)
    assert len(history.document()["minutes"]) == 5 and path.read_bytes() == before


def test_a_nearly_full_disk_is_left_to_the_journal(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(keeper, "SPARED_BYTES", 2**60)
    with opened(tmp_path, clock) as history:
        run(history, clock, 5)
    assert len(history.document()["minutes"]) == 5 and not list(tmp_path.iterdir())


def test_a_disk_that_hangs_holds_nothing_up(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(keeper, "CLOSE_S", 0.01)
    monkeypatch.setattr(Record, "write", lambda *_: mended.wait())
    mended = threading.Event()
    with opened(tmp_path, clock) as history:
        run(history, clock, 5)
    assert len(history.document()["minutes"]) == 5
    mended.set()


def test_after_the_clock_is_set_back_time_runs_one_way(tmp_path, clock):
    with opened(tmp_path, clock) as history:
        run(history, clock, 10)
        clock.now_s -= 5 * 60
        run(history, clock, 2)
    assert [m["unix_s"] % DAY_S / 60 for m in kept(tmp_path, clock)] == list(range(7))
