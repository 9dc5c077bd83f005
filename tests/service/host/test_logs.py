import io
import json
import logging
import os

import numpy as np
import pytest
import structlog

from tests.processes import until
from vvcd.service.host.logs import configure_logs, log_events, logged_if_slow
from vvcd.values import Event

NAME = "pv\x1b[2J\nforged\u202e"
ALARM = Event("alarm", f"{NAME} is down.", {"kind": "device_down", "subject": NAME})


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def restore_logging(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    yield
    logging.captureWarnings(False)
    structlog.reset_defaults()


def test_a_pipe_gets_one_json_object_a_line_from_us_and_the_libraries():
    configure_logs(pipe := io.StringIO())
    log_events([ALARM, Event("decision", "Held.", {"a": np.float32(0.5), "b": float("inf")})])
    logging.getLogger("pymodbus.logging").error("noise")
    logging.getLogger("apscheduler.executors").info("noise")
    logging.getLogger("asyncio").error("trouble")
    alarm, decision, library = map(json.loads, pipe.getvalue().splitlines())
    assert (alarm["level"], alarm["kind"]) == ("warning", "alarm")
    assert (alarm["alarm_kind"], alarm["subject"]) == ("device_down", NAME)
    assert (decision["event"], decision["a"], decision["b"]) == ("Held.", 0.5, None)
    assert library["event"] == "trouble"


@pytest.mark.parametrize(("ours", "starts"), [(True, ["<4>", "<6>"]), (False, ['{"k', '{"k'])])
def test_only_journald_gets_each_lines_priority(tmp_path, monkeypatch, ours, starts):
    with (tmp_path / "stream").open("w+") as stream:
        stat = os.fstat(stream.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{stat.st_dev}:{stat.st_ino if ours else 0}")
        configure_logs(stream)
        log_events([ALARM, Event("decision", "Held.")])
        stream.seek(0)
        assert [line[:3] for line in stream] == starts


def test_a_name_cannot_steer_a_terminal_or_forge_a_line(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    configure_logs(terminal := Terminal())
    log_events([ALARM])
    (line,) = terminal.getvalue().splitlines()
    assert line.isprintable()
    assert r"pv\x1b[2J\nforged\u202e is down." in line


def test_only_slow_work_is_logged(monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    configure_logs()
    with logged_if_slow("Quick.", after_s=600):
        pass
    with logged_if_slow("Slow.", after_s=0):
        until(terminal.getvalue)
    (line,) = terminal.getvalue().splitlines()
    assert "Slow." in line
