"""Does `vvcd report` name the wrong record, and no sound one? Tried on generated feeders.

python -m tests.benchmarks.suspects FIRST LAST [--keep DIR]

Each even seed has one error, of each kind in turn. Each odd seed has none. A kept day is not run
again.
"""

import argparse
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.support import table
from tests.wrong_records import CAUSES, varied
from vvcd.cli.launch import use_one_thread
from vvcd.errors import NoSolutionError
from vvcd.evidence.record import Record
from vvcd.evidence.suspects.search import search
from vvcd.service.binding import load_station
from vvcd.site import load_site


def tried(seed, folder):
    """The cause, the wrong element and the suspects."""
    cause = None if seed % 2 else CAUSES[seed // 2 % len(CAUSES)]
    if not (truth := folder / "truth.txt").exists():
        built, element = varied(seed, folder, cause)
        built.studied(seed)
        truth.write_text(element or "")
    station = load_station(load_site(folder / "site.toml"))
    found = search(station, Record(folder / "site.toml.state"))
    return cause, truth.read_text(), [each.suspect for each in found.findings]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--keep", type=Path)
    options, counts = parser.parse_args(), Counter()
    use_one_thread()
    with TemporaryDirectory() as scratch:
        for seed in range(options.first, options.last + 1):
            try:
                cause, element, suspects = tried(seed, (options.keep or Path(scratch)) / str(seed))
            except NoSolutionError as error:
                print(seed, "OpenDSS has no solution:", error, flush=True)
                continue
            named = [each.element for each in suspects]
            marks = True, element in named[:1], element in named[:3], bool(named)
            counts.update((cause, i) for i, mark in enumerate(marks) if mark)
            if element not in named[:3] if cause else named:
                print(seed, cause, element, [each.text for each in suspects], flush=True)
    rows = [[cause or "none", *(counts[cause, i] for i in range(4))] for cause in (*CAUSES, None)]
    print(table(["error", "feeders", "named first", "in the first three", "any suspect"], rows))


if __name__ == "__main__":
    main()
