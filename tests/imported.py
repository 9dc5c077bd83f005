"""Imports each feeder once, and with no fork. `tests/grid/opendss/` imports as vvcd does."""

import pickle
import re
from threading import current_thread, main_thread
from unittest.mock import patch

from tests.engines import lending
from tests.support import ROOT, SHARED
from vvcd.grid.opendss import importer, script
from vvcd.grid.opendss.engine import Trail, run_apart

REDIRECT = re.compile(rb'(?im)^redirect "?([^"\s]+)"?$')
OTHER_FILES = re.compile(rb"(?i)redirect|compile|file\s*=|coords|\bcd\b|datapath")

_feeders = {}  # pickled, so that each test gets a copy of its own


def content(path):
    """What stands for the text of a feeder, with all that it redirects to. None if in doubt."""
    if not path.is_file():
        return None
    if any(path.resolve().is_relative_to(folder.resolve()) for folder in (ROOT, SHARED)):
        return path.resolve()  # no test writes there
    parts = REDIRECT.split(path.read_bytes())
    texts, others = parts[::2], [path.parent / name.decode() for name in parts[1::2]]
    if any(map(OTHER_FILES.search, texts)) or path in others:
        return None
    inner = tuple(map(content, others))
    return None if None in inner else (*texts, *inner)


def import_by(runner, monkeypatch):
    for module in (importer, script):
        monkeypatch.setattr(module, "run_apart", runner)


def quickly(path, work):
    """In the place of `run_apart`, for feeders that do not crash the engine."""
    if current_thread() is not main_thread():
        return run_apart(path, work)
    if work.func is script._rehearse:
        return None
    if work.func is not importer._load or not (text := content(path)):
        return pickle.loads(_pickled(work))
    key = text, frozenset(name for name in work.args[1] if name.startswith("generator."))
    kept = _feeders.get(key) or _feeders.get((key, path)) or _pickled(work)
    feeder = pickle.loads(kept)
    _feeders[(key, path) if feeder.warnings else key] = kept  # a warning names its file
    return feeder


def _pickled(work):
    """What `work` gives in this process. A fork costs several times a small feeder's import."""
    with lending() as lend, patch.object(script, "new_engine", lend):
        return pickle.dumps(work(Trail()))
