"""What the sun has done of late. It is remembered across switching."""

from math import exp

import numpy as np

from vvcd.control.adaptive.situation import Sun
from vvcd.control.station import Station
from vvcd.grid.model import Floats

RAMP_FADE_S = 1800  # clouds come in spells
SUN_FADE_S = 7200
LARGEST_RAMP_PU = 0.015  # a larger jump is a switching event, and foretells no larger ramp


class Recent:
    def __init__(self, station: Station) -> None:
        peak_kw = station.network.peak_kw
        self.sun = Sun(peak_kw, 0 * peak_kw)
        self.ramp_pu = np.zeros(len(station.feeder.nodes))  # the largest from one poll to the next

    def note_sun(self, kw: Floats, after_s: float) -> None:
        fade, (dull_kw, bright_kw) = exp(-after_s / SUN_FADE_S), self.sun
        self.sun = Sun(
            kw + fade * np.minimum(dull_kw - kw, 0), kw + fade * np.maximum(bright_kw - kw, 0)
        )
        self.ramp_pu = self.ramp_pu * exp(-after_s / RAMP_FADE_S)

    def note_ramp(self, ramp_pu: Floats) -> None:
        self.ramp_pu = np.maximum(self.ramp_pu, np.minimum(ramp_pu, LARGEST_RAMP_PU))
