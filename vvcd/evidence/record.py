"""The lasting record: one SQLite file with the intervals, the notices, and the page's last minutes.

Each call opens the file anew and holds it briefly. So a reader does not keep the daemon from
writing, and a file that was deleted is simply made again.
"""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import astuple
from hashlib import sha256
from itertools import groupby
from math import inf
from pathlib import Path

from vvcd.errors import VvcdError
from vvcd.evidence.interval import Batch, Devices, Interval, Layout, Notice, Readings, Summary
from vvcd.evidence.minute import Minute, as_intervals, minutes_in, read_history
from vvcd.evidence.packing import Packing

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"vvcr")
KEPT_MINUTES = 2 * 24 * 60  # the page shows half of them; the rest allow for restarts
KEPT_NOTICES = 100_000
BATCH = 1000  # intervals that are read at a time
PRUNED = 48  # and deleted
BUSY_S = 5

# Keys are microseconds, so that rows lie in the order of time and fill their pages.
_SCHEMA = f"""
PRAGMA page_size = 16384;
PRAGMA auto_vacuum = FULL;
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE layouts (id INTEGER PRIMARY KEY, digest BLOB UNIQUE, json TEXT);
CREATE TABLE intervals (id INTEGER PRIMARY KEY, {", ".join(Summary._fields)}, layout, devices);
CREATE TABLE readings (id INTEGER PRIMARY KEY, packed BLOB);
CREATE TABLE notices (id INTEGER PRIMARY KEY, {", ".join(Notice._fields)});
CREATE TABLE minutes (id INTEGER PRIMARY KEY, json BLOB);
COMMIT;
"""
# Each table, and how many rows it keeps in that turn. The suspects need two days of readings.
_PRUNED_IN_TURN = (
    ("readings", 600),
    ("notices", 10_000),
    ("intervals", 600),
    ("readings", 0),
    ("notices", 0),
    ("minutes", 0),
)
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class RecordError(VvcdError):
    """The record cannot be read or written. The message says what to do."""


class DamagedRecordError(RecordError):
    pass


class Record:
    def __init__(self, state_dir: Path, max_mb: float = inf) -> None:
        self.path, self._max_bytes = state_dir / "record.sqlite", max_mb * 2**20

    def write(
        self,
        intervals: Sequence[Interval],
        minutes: Sequence[Minute] = (),
        notices: Sequence[Notice] = (),
    ) -> None:
        """An interval or a minute that is written again replaces itself."""
        with self._open("rwc") as db, db:
            layouts = {it: _layout_id(db, it) for it in {each.layout for each in intervals}}
            packings = {it: (Packing.of_devices(it), Packing.of_readings(it)) for it in layouts}
            for summary, layout, devices, readings in intervals:
                key, (of_devices, of_readings) = _key(summary.unix_s), packings[layout]
                row = key, *summary, layouts[layout], of_devices.pack(devices)
                db.execute(f"REPLACE INTO intervals VALUES ({', '.join('?' * len(row))})", row)
                if readings:
                    packed = of_readings.pack(readings)
                    db.execute("REPLACE INTO readings VALUES (?, ?)", (key, packed))
            for minute in minutes:  # any later ones were kept before the clock was set back
                db.execute("DELETE FROM minutes WHERE id >= ?", (key := _key(minute.unix_s),))
                db.execute("INSERT INTO minutes VALUES (?, ?)", (key, minute.to_json()))
            db.executemany("INSERT INTO notices VALUES (NULL, ?, ?, ?, ?, ?)", notices)
            self._prune(db)

    def carry_over(self, history: Path) -> None:
        """Take in an older release's history.jsonl. Doing so twice does no harm."""
        minutes = read_history(history)
        self.write(list(as_intervals(minutes)), minutes)

    def minutes(self, since_s: float) -> list[Minute]:
        with self._open("rw") as db:
            rows = db.execute("SELECT json FROM minutes WHERE id >= ?", (_key(since_s),))
            return list(minutes_in(text for (text,) in rows))

    def batches(
        self, since_s: float = -inf, until_s: float = inf, with_readings: bool = False
    ) -> Iterator[Batch]:
        """The intervals that began from `since_s` and before `until_s`."""
        packed = "(SELECT packed FROM readings WHERE id = i.id)" if with_readings else "NULL"
        select = f"SELECT *, {packed} FROM intervals i WHERE id >= ? AND id < ? LIMIT {BATCH}"
        first = _key(since_s)
        while True:
            with self._open("rw") as db:
                rows = db.execute(select, (first, _key(until_s))).fetchall()
                parts = [
                    (_layout(db, key), [*each]) for key, each in groupby(rows, lambda r: r[-3])
                ]
            for layout, part in parts:
                devices = Devices(*Packing.of_devices(layout).unpack([row[-2] for row in part]))
                readings = None
                if with_readings:
                    arrays = Packing.of_readings(layout).unpack([row[-1] for row in part])
                    readings = Readings(*arrays)
                yield Batch([Summary(*row[1:-3]) for row in part], layout, devices, readings)
            if len(rows) < BATCH:
                return
            first = rows[-1][0] + 1

    def notices(self, since_s: float = -inf, until_s: float = inf) -> list[Notice]:
        select = "SELECT * FROM notices WHERE unix_s >= ? AND unix_s < ?"
        with self._open("rw") as db:
            return [Notice(*row[1:]) for row in db.execute(select, (since_s, until_s))]

    def layouts(self, since_s: float = -inf, until_s: float = inf) -> list[Layout]:
        select = "SELECT DISTINCT layout FROM intervals WHERE id >= ? AND id < ?"
        with self._open("rw") as db:
            keys = db.execute(select, (_key(since_s), _key(until_s))).fetchall()
            return [_layout(db, key) for (key,) in keys]

    def latest(self, count: int, since_s: float = -inf, until_s: float = inf) -> list[Batch]:
        """So many of the last intervals that have readings."""
        select = (
            "SELECT min(id) FROM "
            "(SELECT id FROM readings WHERE id >= ? AND id < ? ORDER BY id DESC LIMIT ?)"
        )
        with self._open("rw") as db:
            (first,) = db.execute(select, (_key(since_s), _key(until_s), count)).fetchone()
        return [] if first is None else list(self.batches(first / 1e6, until_s, True))

    def _prune(self, db: sqlite3.Connection) -> None:
        """Past the cap the oldest readings go first, as they are most of the size."""
        too_old = "SELECT id FROM minutes ORDER BY id DESC LIMIT 1 OFFSET ?"
        db.execute(f"DELETE FROM minutes WHERE id <= ({too_old})", (KEPT_MINUTES,))
        db.execute(
            "DELETE FROM notices WHERE id <= (SELECT max(id) FROM notices) - ?", (KEPT_NOTICES,)
        )
        limit = self._max_bytes / _pragma(db, "page_size")
        for table, spared in _PRUNED_IN_TURN:
            while _pragma(db, "page_count") - _pragma(db, "freelist_count") > limit:
                if not db.execute(f"SELECT 1 FROM {table} LIMIT 1 OFFSET {spared}").fetchone():
                    break
                db.execute(
                    f"DELETE FROM {table} WHERE id IN (SELECT id FROM {table} LIMIT {PRUNED})"
                )

    @contextmanager
    def _open(self, mode: str) -> Iterator[sqlite3.Connection]:
        """SQLite takes "rw" for read-only where this user may not write."""
        path, uri = self.path, f"{self.path.absolute().as_uri()}?mode={mode}"
        try:
            with closing(sqlite3.connect(uri, uri=True, timeout=BUSY_S)) as db:
                if mode == "rwc" and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                    db.executescript(_SCHEMA)
                if _pragma(db, "application_id") != APPLICATION_ID:
                    raise DamagedRecordError(f"{path}: it is no record of vvcd's. Move it away.")
                if (version := _pragma(db, "user_version")) > FORMAT:
                    raise RecordError(
                        f"{path}: record format {version} is from a later vvcd. Upgrade vvcd."
                    )
                yield db
        except (sqlite3.Error, ValueError) as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in _DAMAGE_CODES:
                raise DamagedRecordError(
                    f"{path}: the record is damaged ({error}). Put a backup in its place, or try "
                    "`.recover` in the sqlite3 shell."
                ) from None
            raise RecordError(
                f"{path}: cannot use the record: {error}. Check that its disk has room, and that "
                "this user may use the file."
            ) from None


def _key(unix_s: float) -> int:
    return round(min(max(unix_s, -1e12), 1e12) * 1e6)


def _layout_id(db: sqlite3.Connection, layout: Layout) -> int:
    text = json.dumps(astuple(layout))
    digest = sha256(text.encode()).digest()
    db.execute("INSERT OR IGNORE INTO layouts VALUES (NULL, ?, ?)", (digest, text))
    return int(db.execute("SELECT id FROM layouts WHERE digest = ?", (digest,)).fetchone()[0])


def _layout(db: sqlite3.Connection, key: int) -> Layout:
    (text,) = db.execute("SELECT json FROM layouts WHERE id = ?", (key,)).fetchone() or ("",)
    return Layout(*map(tuple, json.loads(text)))


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])
