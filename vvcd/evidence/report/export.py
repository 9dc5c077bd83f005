"""The intervals as CSV. Each name follows a prefix, so a spreadsheet keeps it as text."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import BinaryIO

import numpy as np

from vvcd.escaping import printable
from vvcd.evidence.interval import Batch, Layout, matched
from vvcd.evidence.report.totals import columns_of, on_or_off
from vvcd.grid.model import Floats

# With their decimals. The first three and `time` are what `vvcd savings` reads.
_NUMBERS = {"load_kw": 1, "on": 0, "v_pu": 5, "seconds": 0, "control_s": 0, "seen_s": 0}
_NUMBERS |= {"outside_s": 0, "reduction": 0, "head_kw": 1, "head_kvar": 1, "pv_kw": 1, "loss_kw": 2}
_NUMBERS |= {"curtailed_kwh": 3, "lowest_pu": 4, "highest_pu": 4, "advised_kvar": 1}
_NUMBERS |= {"predicted_saved_kw": 2, "predicted_loss_saved_kw": 2}
_BY_STEPPER = "position", "steps", "ordered_steps", "advised_position", "advised_set_v"
_TEXTS = "time", "mode", "lowest_at", "highest_at", "switched"
MOST_COUNTED = 2**20  # values that lie closer together are counted, which is quicker than sorting


def write_csv(file: BinaryIO, layouts: Sequence[Layout], batches: Iterable[Batch]) -> None:
    steppers = _union(layout.steppers for layout in layouts)
    inverters = _union(layout.inverters for layout in layouts)
    labels = _union(layout.labels for layout in layouts)
    voltages = [label for label in labels if label.rpartition(".")[2].startswith("pu")]
    powers = [label for label in labels if label not in set(voltages)]
    groups = dict.fromkeys(_BY_STEPPER, steppers) | {"curtailed_kwh": inverters}
    names = [(prefix, name) for prefix, each in groups.items() for name in each]
    names += [
        (prefix, n) for each in (voltages, powers) for prefix in ("read", "model") for n in each
    ]
    (header,) = _lines(
        [[*_TEXTS, *_NUMBERS, *(f"{prefix}.{printable(name)}" for prefix, name in names)]]
    )
    file.write(b"\xef\xbb\xbf" * (not header.isascii()) + header + b"\r\n")  # a mark for Excel
    for summaries, layout, devices, readings in batches:
        assert readings
        columns = columns_of(summaries)
        columns |= {"load_kw": columns["head_kw"] + columns["pv_kw"], "v_pu": columns["mean_pu"]}
        columns["on"] = on_or_off(columns)
        times = columns["calendar_s"].astype(np.int64).astype("datetime64[s]").astype(str).tolist()
        texts = (
            [
                time.replace("T", " "),
                it.mode,
                _node(it.lowest_node),
                _node(it.highest_node),
                _switched(it.switched),
            ]
            for time, it in zip(times, summaries, strict=True)
        )
        parts = [_lines(texts), *(_cells(columns[k][:, None], d) for k, d in _NUMBERS.items())]
        parts += [_cells(matched(each, layout.steppers, steppers), 2) for each in devices[:-1]]
        parts.append(_cells(matched(devices.curtailed_kwh, layout.inverters, inverters), 4))
        both = readings.measured, readings.measured - readings.beyond_model
        parts += [_cells(matched(each, layout.labels, voltages), 4) for each in both]
        parts += [_cells(matched(each * layout.units, layout.labels, powers), 1) for each in both]
        rows = b"\r\n".join(map(b"".join, zip(*parts, strict=True)))
        file.write(rows.translate(None, b"\0") + b"\r\n")


def _union(lists: Iterable[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


@cache
def _node(name: str) -> str:
    return name and f"node {printable(name)}"


@cache
def _switched(text: str) -> str:
    return " ".join(f"line.{printable(name)}" for name in json.loads(text))


def _lines(rows: Iterable[Sequence[str]]) -> list[bytes]:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue().encode().splitlines()


def _cells(values: Floats, decimals: int) -> Iterator[bytes] | list[bytes]:
    """For each row, its cells, each after a comma and padded with zero bytes.

    A year has tens of millions of cells and few different values, so each is worded once.
    """
    if not values.size:
        return [b""] * len(values)
    unknown = np.isnan(values)
    usual = values.flat[unknown.argmin()] if not unknown.all() else 0
    whole = np.rint(np.where(unknown, usual, values) * 10**decimals).astype(np.int64)
    if whole.max() - (least := whole.min()) < MOST_COUNTED:
        occurs = np.bincount((whole := whole - least).ravel()) > 0
        distinct, which = np.flatnonzero(occurs) + least, (np.cumsum(occurs) - 1)[whole]
    else:
        distinct, which = np.unique(whole, return_inverse=True)
    words = np.array([b",%.12g" % each for each in (distinct / 10**decimals).tolist()] + [b","])
    which[unknown] = len(distinct)
    return map(np.ndarray.tobytes, words[which])
