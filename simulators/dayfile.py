"""Read a day file."""

import csv
from pathlib import Path

import numpy as np

from vvcd.textfile import read_text

from .day import Day


def read_day(path: Path) -> Day:
    header, *rows = csv.reader(read_text(path, 200).splitlines())
    times = np.array([[*row[0].split(":"), "0"][:3] for row in rows], dtype=float) @ [3600, 60, 1]
    values = np.array([row[1:] for row in rows], dtype=float)
    return Day(str(path), times.tolist(), tuple(name.lower() for name in header[1:]), values)
