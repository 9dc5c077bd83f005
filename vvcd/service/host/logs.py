"""Logs on standard error: one JSON object a line when piped, readable lines on a terminal."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from threading import Timer
from typing import Any, TextIO

import structlog
from structlog.typing import EventDict, Processor

from vvcd.escaping import jsonable, printable, to_json
from vvcd.values import Event

SHOWN_ITEMS = 6  # of a list on a terminal; JSON and the journal have them all
_PRIORITIES = {"critical": 2, "error": 3, "warning": 4}  # syslog's
_RESERVED = {"event", "kind", "level", "timestamp", "exception", "exc_info"}

log = structlog.get_logger("vvcd")


def configure_logs(stream: TextIO | None = None) -> None:
    """Send our logs, the libraries' and Python's warnings to one stream, in one format."""
    stream = stream or sys.stderr
    render: list[Processor]
    if stream.isatty():
        console = structlog.dev.ConsoleRenderer(
            colors=not os.environ.get("NO_COLOR"),
            sort_keys=False,
            exception_formatter=structlog.dev.plain_traceback,
        )
        render = [structlog.processors.TimeStamper("%H:%M:%S", utc=False), _harmless, console]
    else:
        line = _line_with_priority if _goes_to_journald(stream) else _json_line
        render = [structlog.processors.TimeStamper("iso"), line]
    handler = logging.StreamHandler(stream)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[
                structlog.stdlib.add_log_level,
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                structlog.processors.format_exc_info,
                *render,
            ]
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("vvcd").setLevel(logging.INFO)
    # It logs every failed attempt; the alarms say the same once, with the device's name.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)
    structlog.configure(
        processors=[structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )


def log_events(events: Iterable[Event]) -> None:
    for event in events:
        data = {f"{event.kind}_{k}" if k in _RESERVED else k: v for k, v in event.data.items()}
        emit = log.warning if event.kind == "alarm" or data.get("unsure") else log.info
        emit(event.message, kind=event.kind, **data)


@contextmanager
def logged_if_slow(doing: str, after_s: float = 2) -> Iterator[None]:
    """Only for someone who waits at a terminal: elsewhere a refused start stays one line."""
    timer = Timer(after_s, lambda: sys.stderr.isatty() and log.info(doing))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def _json_line(_logger: Any, _method: str, line: EventDict) -> str:
    return to_json(line)


def _line_with_priority(_logger: Any, _method: str, line: EventDict) -> str:
    """journald takes the prefix off, and files the line under that priority."""
    return f"<{_PRIORITIES.get(line['level'], 6)}>{to_json(line)}"


def _goes_to_journald(stream: TextIO) -> bool:
    """The variable is inherited, so it counts only if it names this very stream."""
    try:
        stat = os.fstat(stream.fileno())
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stat.st_dev}:{stat.st_ino}"


def _harmless(_logger: Any, _method: str, line: EventDict) -> EventDict:
    """Names come from files and devices, and must not move the cursor or forge a line."""
    shown = {key: jsonable(value) for key, value in line.items()}
    for key, value in shown.items():
        if key == "exception":
            shown[key] = "\n".join(map(printable, value.splitlines()))
        elif isinstance(value, str):
            shown[key] = printable(value)
        elif isinstance(value, float):
            shown[key] = round(value, 4)
        elif isinstance(value, dict | list) and len(value) > SHOWN_ITEMS:
            shown[key] = f"({len(value)} items)"
    return shown
