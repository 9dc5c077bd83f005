import os
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from tests.processes import until
from tests.service.reports import MARKUP, report
from vvcd.service.monitor import history as module
from vvcd.service.monitor.history import MAX_LINES, MINUTES, History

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
def test_a_day_of_the_daemons_clock_survives_restarts_in_a_bounded_file(tmp_path, clock, speed):
    for minutes in (10, 2 * MINUTES + 10, 10):
        with opened(tmp_path, clock, speed) as history:
            run(history, clock, minutes, 60 / speed)
    assert len((tmp_path / "history.jsonl").read_bytes().splitlines()) <= MAX_LINES
    assert len(kept(tmp_path, clock, speed)) == MINUTES
    clock.now_s += DAY_S / speed / 4
    assert len(kept(tmp_path, clock, speed)) == MINUTES * 3 / 4


def test_a_running_daemon_cuts_its_file_back(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(module, "MINUTES", 2)
    monkeypatch.setattr(module, "MAX_LINES", 4)
    path, sizes = tmp_path / "history.jsonl", []
    with opened(tmp_path, clock) as history:
        run(history, clock, 1)
        for _ in range(6):
            ended = str(clock.now_s - 60)
            run(history, clock, 1)
            until(lambda ended=ended: path.exists() and ended in path.read_text())
            sizes.append(path.read_text().count("\n"))
    assert sizes == [1, 2, 3, 4, 2, 3]


def test_damage_costs_only_the_damaged_lines(tmp_path, clock):
    with opened(tmp_path, clock) as history:
        run(history, clock, 4)
    path = tmp_path / "history.jsonl"
    lines = path.read_bytes().splitlines(keepends=True)
    rubbish = b"\0\xff\n[]\n" + lines[1].replace(b"0.98", b"NaN")
    path.write_bytes(lines[0] + rubbish + lines[2] + lines[3][:40])
    with opened(tmp_path, clock) as history:
        run(history, clock, 1)
    assert [m["unix_s"] % DAY_S for m in kept(tmp_path, clock)] == [0, 120, 240]


def test_a_file_that_cannot_be_written_leaves_the_history_in_memory(tmp_path, clock):
    (tmp_path / "history.jsonl").mkdir()
    with opened(tmp_path, clock) as history:
        run(history, clock, 5)
    assert len(history.document()["minutes"]) == 5


def test_a_disk_that_hangs_holds_nothing_up(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(module, "CLOSE_S", 0.01)
    os.mkfifo(tmp_path / "history.jsonl")
    with opened(tmp_path, clock) as history:
        run(history, clock, 5)
    assert len(history.document()["minutes"]) == 5
    (tmp_path / "history.jsonl").write_bytes(b"")  # lets the thread end


def test_after_the_clock_is_set_back_time_runs_one_way(tmp_path, clock):
    with opened(tmp_path, clock) as history:
        run(history, clock, 10)
        clock.now_s -= 5 * 60
        run(history, clock, 2)
    assert [m["unix_s"] % DAY_S / 60 for m in kept(tmp_path, clock)] == list(range(7))
