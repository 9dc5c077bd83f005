"""Spares the tests from importing the same feeder again and again."""

import pickle
import re

from tests.support import ROOT, SHARED
from vvcd.grid.opendss import importer, script
from vvcd.grid.opendss.engine import run_apart

REDIRECT = re.compile(rb'(?im)^redirect "?([^"\s]+)"?$')
OTHER_FILES = re.compile(rb"(?i)redirect|compile|file\s*=|coords|\bcd\b|datapath")

_feeders = {}  # pickled, so that each test gets a copy of its own
_harmless = set()  # what the engine has read without crashing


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


def remembering(path, work):
    """In the place of `run_apart`. A feeder's warnings name its file, and hold for no other."""
    if work.func not in (importer._load, script._rehearse) or not (text := content(path)):
        return run_apart(path, work)
    key = text, frozenset(name for name in work.args[1] if name.startswith("generator."))
    if work.func is script._rehearse and key in _harmless:
        return None
    if work.func is importer._load and (kept := _feeders.get(key) or _feeders.get((key, path))):
        return pickle.loads(kept)
    feeder = run_apart(path, work)
    _harmless.add(key)
    if feeder:
        _feeders[(key, path) if feeder.warnings else key] = pickle.dumps(feeder)
    return feeder
