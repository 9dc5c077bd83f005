"""An interval's arrays as bytes: rounded to whole steps, and compressed."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vvcd.evidence.interval import Layout
from vvcd.grid.model import Floats

FINEST_PU = 1e-4  # of a reading
FINEST_OUTPUT = 1e-3  # of an inverter's rating
MOST_STEPS = 2**29


class Packing(NamedTuple):
    sizes: list[int]
    step: Floats
    usual: Floats  # only the difference from it is stored, which leaves the high bytes empty

    @staticmethod
    def of_devices(layout: Layout) -> "Packing":
        sizes = [len(layout.steppers)] * 5 + [len(layout.inverters)]
        return Packing(sizes, np.repeat([1, 1, 1, 1, 0.01, 1e-4], sizes), np.zeros(sum(sizes)))

    @staticmethod
    def of_readings(layout: Layout) -> "Packing":
        sizes = [len(layout.sensors)] * 2 + [len(layout.inverters)] * 2 + [len(layout.steppers)]
        usual = np.zeros(sum(sizes))
        usual[: sizes[0]] = [quantity == "pu" for quantity in layout.quantities]
        return Packing(sizes, np.repeat([FINEST_PU] * 2 + [FINEST_OUTPUT] * 2 + [1], sizes), usual)

    def pack(self, arrays: Sequence[Floats]) -> bytes:
        """Codes are 0 for NaN, then 1, 2, 3, 4 for 0, -1, 1, -2 steps. Low bytes come first."""
        steps = np.rint((np.concatenate(arrays) - self.usual) / self.step)
        steps = steps.clip(-MOST_STEPS, MOST_STEPS)
        codes = np.nan_to_num(2 * np.abs(steps) + (steps >= 0)).astype("<u4")
        return zlib.compress(codes.view(np.uint8).reshape(-1, 4).T.tobytes())

    def unpack(self, blobs: Sequence[bytes | None]) -> list[Floats]:
        """Each array has a row for each blob, which is NaN if that is missing or damaged."""
        size = len(self.step)
        raw = b"".join(_inflated(blob, 4 * size) for blob in blobs)
        planes = np.frombuffer(raw, np.uint8).reshape(len(blobs), 4, size)
        codes = planes[:, 0].astype(np.int32)
        for plane in range(1, 4):
            if planes[:, plane].any():
                codes |= planes[:, plane].astype(np.int32) << 8 * plane
        values = (codes >> 1) * (2 * (codes & 1) - 1) * self.step + self.usual
        values[codes == 0] = np.nan
        return np.split(values, np.cumsum(self.sizes[:-1]), axis=1)


def _inflated(blob: bytes | None, size: int) -> bytes:
    try:
        raw = zlib.decompress(blob) if blob else b""
    except (zlib.error, TypeError):
        raw = b""
    return raw if len(raw) == size else bytes(size)
