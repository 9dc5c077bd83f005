"""Writing the record in a thread of its own, so that a failing disk costs nothing else."""

import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from vvcd.evidence.interval import Interval, Notice
from vvcd.evidence.minute import Minute
from vvcd.evidence.record import DamagedRecordError, Record, RecordError
from vvcd.service.host.logs import log

MOST_WAITING = 24 * 60  # of each kind, while the record cannot be written
CLOSE_S = 2  # how long a stop waits for the disk
SPARED_BYTES = 32 * 2**20  # of the disk, for the journal, without which control stops

T = TypeVar("T", Minute, Interval)


class Keeper:
    def __init__(self, state_dir: Path, max_mb: float) -> None:
        self.record, self._state_dir = Record(state_dir, max_mb), state_dir
        self._lock = threading.Lock()  # never held while the disk is used
        self._minutes: dict[float, Minute] = {}
        self._intervals: dict[float, Interval] = {}
        self._notices: list[Notice] = []
        self._fault, self._closing = "", False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="record", daemon=True)
        self._thread.start()

    def put(self, item: Minute | Interval | Notice) -> None:
        with self._lock:
            if isinstance(item, Minute):
                _queue(self._minutes, item.unix_s, item)
            elif isinstance(item, Interval):
                _queue(self._intervals, item.summary.unix_s, item)
            elif len(self._notices) < MOST_WAITING:
                self._notices.append(item)
        self._wake.set()

    def minutes(self, since_s: float) -> list[Minute]:
        """Those in the record and those on their way to it, in the order of their times."""
        with self._lock:
            minutes = dict(self._minutes)
        with suppress(RecordError):
            minutes |= {minute.unix_s: minute for minute in self.record.minutes(since_s)}
        return [minutes[unix_s] for unix_s in sorted(minutes) if unix_s >= since_s]

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(CLOSE_S)

    def _keep(self) -> None:
        while True:
            self._wake.clear()
            is_last = self._closing
            self._try_to_write()
            if is_last:
                return
            self._wake.wait()

    def _try_to_write(self) -> None:
        try:
            try:
                self._write()
            except DamagedRecordError:
                aside = self._state_dir / f"record-damaged-{time.strftime('%Y%m%dT%H%M%S')}.sqlite"
                self.record.path.rename(aside)
                log.warning(f"The record is damaged. It is now {aside}, and a new one is begun.")
                self._write()
        except (RecordError, OSError) as error:
            if str(error) != self._fault:
                log.warning(f"The record is not being kept, but control goes on. {error}")
            self._fault = str(error)
        else:
            self._fault = ""

    def _write(self) -> None:
        if shutil.disk_usage(self._state_dir).free < SPARED_BYTES:
            raise RecordError(f"{self._state_dir}: its disk is nearly full. Make room.")
        if (history := self._state_dir / "history.jsonl").is_file():
            self.record.carry_over(history)
            history.unlink()
        with self._lock:
            intervals, minutes = dict(self._intervals), dict(self._minutes)
            notices = list(self._notices)
        if intervals or minutes or notices:
            self.record.write(list(intervals.values()), list(minutes.values()), notices)
        with self._lock:
            del self._notices[: len(notices)]
            self._intervals = {
                k: v for k, v in self._intervals.items() if v is not intervals.get(k)
            }
            self._minutes = {k: v for k, v in self._minutes.items() if v is not minutes.get(k)}


def _queue(waiting: dict[float, T], key: float, item: T) -> None:
    waiting.pop(key, None)  # so that they stay in the order in which they came
    waiting[key] = item
    if len(waiting) > MOST_WAITING:
        del waiting[next(iter(waiting))]
