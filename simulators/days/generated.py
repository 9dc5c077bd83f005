"""A generated day: a grey morning that clears at noon, then broken clouds that drift by."""

from pathlib import Path

import numpy as np

from vvcd.grid.opendss.script import open_circuit

from ..plant.wiring import activate, bus_of, names_of
from .day import DAY_S, Day, Floats, typical_load

SUNRISE_H, SUNSET_H = 5.75, 18.75
CLEARS_H, CLOUDS_UNTIL_H = 12.0, 17.0
OVERCAST = (0.12, 0.25)  # what the morning's cloud lets through
BRIGHT = (1.0, 1.1)  # beside a cloud's edge there is more light than under a clear sky
# Works stop for lunch as the sun comes out, so that vars alone cannot hold the voltage down.
WORKS_HOURS = (6.5, 7.5, 11.95, 12.05, 13.0, 13.25, 16.0, 17.0)
WORKS_SHARES = (0, 0.25, 0.3, -0.1, -0.1, 0.1, 0.1, 0)
CLOUD_S, GAP_S = 330, 420  # median lengths of a cumulus's shadow and of the sun between two
EDGE_S = (40, 150)  # a shadow's edge passes in this time, so the sun can move 70% in a minute
SHADE = (0.2, 0.55)  # what a cloud lets through
CROSSING_S = 480  # a shadow's time from one end of the feeder to the other
WANDER = 0.12  # how far one load strays from the common curve


def _clear_sky(times_s: Floats) -> Floats:
    height = np.sin(np.pi * np.clip((times_s / 3600 - SUNRISE_H) / (SUNSET_H - SUNRISE_H), 0, 1))
    return np.asarray(0.97 * np.abs(height) ** 1.25)


def _clouds(random: np.random.Generator) -> tuple[Floats, Floats]:
    """The corners of the curve of what the sky lets through: times and shares."""
    grey_s = np.linspace(0, CLEARS_H * 3600, 30)
    corners = [(time_s, random.uniform(*OVERCAST)) for time_s in grey_s]
    corners += [(grey_s[-1] + EDGE_S[0], BRIGHT[1]), (grey_s[-1] + 2 * GAP_S, BRIGHT[0])]
    while (time_s := corners[-1][0]) < CLOUDS_UNTIL_H * 3600:
        shade, bright = random.uniform(*SHADE), random.uniform(*BRIGHT)
        for length_s, share in (
            (random.uniform(*EDGE_S), shade),
            (CLOUD_S * random.lognormal(0, 0.7), shade * random.uniform(0.85, 1.15)),
            (random.uniform(*EDGE_S), bright),
            (GAP_S * random.lognormal(0, 0.7), 1.0),
        ):
            time_s += length_s
            corners.append((time_s, share))
    times_s, shares = np.array(corners).T
    return times_s, shares


def cloudy_day(feeder_path: Path, seed: int = 1) -> Day:
    """One row a minute, and a curve of its own for each load and PV of the feeder."""
    dss = open_circuit(feeder_path)
    times_s = np.arange(0.0, DAY_S, 60)
    sky, sites, homes = np.random.default_rng(seed).spawn(3)
    cloud_s, shares = _clouds(sky)
    load = typical_load(times_s) + np.interp(times_s / 3600, WORKS_HOURS, WORKS_SHARES)
    clear = _clear_sky(times_s)

    def sun(delay_s: float) -> Floats:
        return np.minimum(clear * np.interp(times_s - delay_s, cloud_s, shares), 1)

    curves = {"load": load, "pv": sun(0)}
    for name in names_of(dss, "load"):
        turns, phase = homes.integers(2, 7), homes.uniform(0, 2 * np.pi)
        wander = WANDER * np.sin(2 * np.pi * turns * times_s / DAY_S + phase)
        curves[f"load.{name}"] = load * (1 + wander + homes.normal(0, 0.015, len(times_s)))
    delays_s: dict[str, float] = {}
    for name in names_of(dss, "pvsystem"):
        bus = bus_of(activate(dss, f"pvsystem.{name}").BusNames()[0])
        delay_s = delays_s.setdefault(bus, CROSSING_S * sites.uniform(-0.5, 0.5))
        curves[f"pv.{name}"] = sun(delay_s)
    values = np.column_stack(list(curves.values())).round(4)
    return Day("the generated cloudy day", times_s.tolist(), tuple(curves), values)
