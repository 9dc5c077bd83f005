"""The journal: what was decided and sent, and the state that must outlive a crash."""

import json
import os
import shutil
import sqlite3
import threading
import time
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from vvcd.errors import VvcdError
from vvcd.escaping import to_json
from vvcd.service.events import Entry, Page, Query, entries_in, page_of
from vvcd.values import Event

FORMAT = 2  # 1 has the same tables, and another form of the state
APPLICATION_ID = int.from_bytes(b"vvcd")
IN_MEMORY_MB = 1  # a study takes its events from the cycle, so a short tail is enough
PRUNE_EVENTS = 100  # deleted at a time: little enough to add no noticeable delay to a cycle
ROOM_BYTES = 2**18  # must fit before a full disk counts as mended, or the alarm would flap
SEARCHED_EVENTS = 20_000  # about a day's, and few enough not to hold up a start
BUSY_S = 5  # how long another program may hold the file before that is a fault

_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE events (
    id INTEGER PRIMARY KEY, unix_s REAL NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL,
    data TEXT NOT NULL
);
CREATE TABLE state (id INTEGER PRIMARY KEY, json TEXT NOT NULL, crc32 INTEGER NOT NULL);
"""
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class JournalError(VvcdError):
    """The journal cannot be read or written. The message says what to do."""


class _RefusedError(JournalError):
    """The file itself is at fault, so it must be left as it is."""


class Journal:
    """Safe to call from any thread. The file is opened on first use, and again after a fault."""

    def __init__(self, path: Path | None, max_mb: int = 200) -> None:
        self._path = path
        self._max_bytes = (max_mb if path else IN_MEMORY_MB) * 2**20
        self._lock = threading.Lock()
        self._db: sqlite3.Connection | None = None
        self._state = "{}"
        self._stamp: tuple[int, ...] | None = None  # of the file as we last left it
        self._refusal: str | None = None
        self._write_failed = False

    def state(self) -> dict[str, Any]:
        """What was last stored. After a failed write it fails too, until writing works again."""
        with self._using() as db:
            self._prove_room(db)
            return dict(json.loads(self._state))

    def record(self, events: Sequence[Event], state: Mapping[str, Any] | None = None) -> None:
        """Store the events and the state together. They are on the disk when this returns."""
        now = time.time()
        rows = [(now, e.kind, _storable(e.message), to_json(e.data)) for e in events]
        text = None if state is None else json.dumps(dict(state))
        with self._using() as db:
            self._prove_room(db)
            if not rows and text in (None, self._state):
                return
            self._write_failed = True
            with db:
                db.executemany("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", rows)
                if text is not None:
                    _store_state(db, text)
                    if _pragma(db, "user_version") < FORMAT:
                        db.execute(f"PRAGMA user_version = {FORMAT}")
                self._prune(db)
            self._write_failed = False
            self._state = text or self._state

    def recent(
        self, count: int, without: Collection[str] = (), holding: Collection[str] = ()
    ) -> list[Entry]:
        """The latest events, oldest first, leaving out the kinds in `without`.

        With `holding`, only those of about the last day whose data has one of these texts.
        """
        with self._using() as db:
            return _latest(db, count, without, holding)

    def page(self, query: Query, after: int, last: int | None) -> Page:
        with self._using() as db:
            return page_of(db, query, after, last)

    def close(self) -> None:
        with self._lock:
            self._disconnect()

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            if self._stamp != _stamp(self._path):  # moved or changed by another hand: check again
                self._disconnect()
                self._refusal = None
            if self._refusal:
                raise JournalError(self._refusal)
            try:
                with _explained(self._path):
                    self._db = self._db or self._connect()
                    yield self._db
            except JournalError as error:
                self._refusal = str(error) if isinstance(error, _RefusedError) else None
                if self._refusal:
                    self._disconnect()
                raise
            finally:
                self._stamp = _stamp(self._path)

    def _connect(self) -> sqlite3.Connection:
        if self._path is None:
            return _new_database(self._state)
        if not self._path.exists():
            _create(self._path, self._state)
        db = _open(self._path, "rw")
        try:
            self._state = _verified_state(db, self._path)
            # Not WAL, which folds its log into a file that has since been damaged, and which a
            # reader without the right to write cannot open.
            db.execute("PRAGMA journal_mode = TRUNCATE")
            db.execute("PRAGMA synchronous = FULL")
        except BaseException:
            db.close()
            raise
        return db

    def _disconnect(self) -> None:
        if self._db:
            self._db.close()
        self._db = None

    def _prove_room(self, db: sqlite3.Connection) -> None:
        if self._write_failed:
            with db:
                db.execute("REPLACE INTO state VALUES (2, zeroblob(?), 0)", (ROOM_BYTES,))
            with db:
                db.execute("DELETE FROM state WHERE id = 2")
            self._write_failed = False

    def _prune(self, db: sqlite3.Connection) -> None:
        limit = self._max_bytes // _pragma(db, "page_size")
        oldest = "DELETE FROM events WHERE id IN (SELECT id FROM events ORDER BY id LIMIT ?)"
        while _pragma(db, "page_count") - _pragma(db, "freelist_count") > limit:
            if not db.execute(oldest, (PRUNE_EVENTS,)).rowcount:
                break


def read_recent(path: Path, count: int | None, query: Query | None = None) -> Iterator[Entry]:
    """The latest events of a journal, with no help from a daemon. Never writes."""
    with _reading(path) as db:
        _check_format(db, path)
        yield from entries_in(partial(page_of, db), count, query or Query())


def read_state(path: Path) -> dict[str, Any]:
    """What was last stored in a journal that no daemon has open. Never writes."""
    with _reading(path) as db:
        _check_format(db, path)
        return dict(json.loads(_stored_state(db, path)))


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A transaction that a crash cut short must be undone first. That is done in a copy."""
    undo = Path(f"{path}-journal")
    with _explained(path), ExitStack() as stack:
        source, mode = path, "ro"
        if undo.exists() and undo.stat().st_size:
            folder = Path(stack.enter_context(TemporaryDirectory()))
            shutil.copyfile(undo, folder / undo.name)
            source, mode = shutil.copyfile(path, folder / path.name), "rw"
        yield stack.enter_context(closing(_open(source, mode)))


def _open(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=BUSY_S, check_same_thread=False)


def _new_database(state: str) -> sqlite3.Connection:
    db = sqlite3.connect(":memory:", check_same_thread=False)
    db.executescript(_SCHEMA)
    with db:
        _store_state(db, state)
    return db


def _create(path: Path, state: str) -> None:
    """The file appears whole or not at all, so an empty one is always a damaged one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(f"{path}.new")
    with closing(_new_database(state)) as db, draft.open("wb") as file:
        file.write(db.serialize())
        file.flush()
        os.fsync(file.fileno())
    Path(f"{path}-journal").unlink(missing_ok=True)  # SQLite would replay it into the new file
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _check_format(db: sqlite3.Connection, path: Path) -> None:
    if not _pragma(db, "page_count"):
        raise _damaged(path, "it is empty")
    if _pragma(db, "application_id") != APPLICATION_ID:
        raise _RefusedError(f"{path}: not a vvcd journal. Move it away, or set another state_dir.")
    if (version := _pragma(db, "user_version")) > FORMAT:
        raise _RefusedError(
            f"{path}: journal format {version} is from a later vvcd. Upgrade vvcd, or move the "
            "file away to start a new journal."
        )


def _verified_state(db: sqlite3.Connection, path: Path) -> str:
    _check_format(db, path)
    if db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
        raise _damaged(path, "it fails SQLite's check")
    _latest(db, 1, ())
    return _stored_state(db, path)


def _stored_state(db: sqlite3.Connection, path: Path) -> str:
    row = db.execute("SELECT CAST(json AS BLOB), crc32 FROM state WHERE id = 1").fetchone()
    if row is None or zlib.crc32(row[0]) != row[1]:
        raise _damaged(path, "the stored state fails its checksum")
    return bytes(row[0]).decode()


def _store_state(db: sqlite3.Connection, text: str) -> None:
    db.execute("REPLACE INTO state VALUES (1, ?, ?)", (text, zlib.crc32(text.encode())))


def _latest(
    db: sqlite3.Connection, count: int, without: Collection[str], holding: Collection[str] = ()
) -> list[Entry]:
    where = f"kind NOT IN ({', '.join('?' * len(without))})"
    if holding:
        where += f" AND id > (SELECT max(id) FROM events) - {SEARCHED_EVENTS}"
        where += f" AND ({' OR '.join(['instr(data, ?)'] * len(holding))})"
    rows = db.execute(
        f"SELECT unix_s, kind, message, data FROM events WHERE {where} ORDER BY id DESC LIMIT ?",
        (*without, *holding, max(count, 0)),
    ).fetchall()
    return [Entry(at, kind, message, json.loads(data)) for at, kind, message, data in rows[::-1]]


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _stamp(path: Path | None) -> tuple[int, ...] | None:
    if path:
        with suppress(OSError):
            stat = path.stat()
            return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
    return None


def _damaged(path: Path | None, why: str) -> _RefusedError:
    return _RefusedError(
        f"{path}: the journal is damaged ({why}) and is left as it is. Move it away, and vvcd "
        "starts a new one. Its step budgets, lock-outs and mode may be lost, so check those first."
    )


@contextmanager
def _explained(path: Path | None) -> Iterator[None]:
    try:
        yield
    except (json.JSONDecodeError, UnicodeDecodeError):
        raise _damaged(path, "it holds unreadable text") from None
    except (sqlite3.Error, OSError) as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
        if isinstance(error, sqlite3.Error) and code in _DAMAGE_CODES:
            raise _damaged(path, str(error)) from None
        mend = "Check that its disk has room and that this user may use the file."
        if code == sqlite3.SQLITE_BUSY:
            mend = "Close the other program that has it open."
        why = getattr(error, "strerror", None) or error
        raise JournalError(f"{path}: cannot use the journal: {why}. {mend}") from None
