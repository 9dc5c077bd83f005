import io
import json
import logging

import numpy as np
import pytest
import structlog

from vvcd.service.host.logs import configure_logs, log_events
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


def test_a_name_cannot_steer_a_terminal_or_forge_a_line(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    configure_logs(terminal := Terminal())
    log_events([ALARM])
    (line,) = terminal.getvalue().splitlines()
    assert line.isprintable()
    assert r"pv\x1b[2J\nforged\u202e is down." in line
