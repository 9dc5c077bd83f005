"""A generated day: a grey morning that clears at noon, then broken clouds that drift by."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
EDGE_S = (10, 40)  # a shadow's edge passes in this time, so the sun can halve in 10 s
SHADE = (0.2, 0.55)  # what a cloud lets through
CROSSING_S = 480  # a shadow's time from one end of the feeder to the other
WANDER = 0.12  # how far one load strays from the common curve
ARRIVALS, LOAD_CURVES = 5, 100  # elements share these, or a large feeder's day would fill memory


def clear_sky(times_s: Floats) -> Floats:
    height = np.sin(np.pi * np.clip((times_s / 3600 - SUNRISE_H) / (SUNSET_H - SUNRISE_H), 0, 1))
    return np.asarray(0.97 * np.abs(height) ** 1.25)


def cloudy_day(feeder_path: Path, seed: int = 1) -> Day:
    """A row a minute, and a row a second while a cloud's edge passes any PV."""
    dss = open_circuit(feeder_path)
    sky, sites, homes = np.random.default_rng(seed).spawn(3)
    cloud_s, shares = _clouds(sky)
    loads = {name: _is_negative(dss, name) for name in names_of(dss, "load")}
    users = [f"load.{name}" for name, negative in loads.items() if not negative]
    delays_s = _delays_s(dss, sites) | {f"load.{n}": 0 for n, negative in loads.items() if negative}
    arrivals_s = list(dict.fromkeys([0, *delays_s.values()]))

    minutes_s, edges_s = np.arange(0.0, DAY_S, 60), cloud_s[1:][np.diff(cloud_s) == 1]
    times_s = np.union1d(minutes_s, np.add.outer(np.append(edges_s, edges_s - 1), arrivals_s))
    times_s = times_s[times_s < DAY_S]
    common, *own = (np.interp(times_s, minutes_s, c) for c in _loads(minutes_s, len(users), homes))
    clear = clear_sky(times_s)
    suns = [np.minimum(clear * np.interp(times_s - s, cloud_s, shares), 1) for s in arrivals_s]

    shared = {name: 1 + len(suns) + i % LOAD_CURVES for i, name in enumerate(users)}
    shared |= {name: 1 + arrivals_s.index(delay_s) for name, delay_s in delays_s.items()}
    values = np.column_stack([common, *suns, *own]).round(4)
    return Day("the generated cloudy day", times_s.tolist(), ("load", "pv"), values, shared=shared)


def _clouds(random: np.random.Generator) -> tuple[Floats, Floats]:
    """What the sky lets through: whole seconds, and shares."""
    grey_s = np.linspace(0, CLEARS_H * 3600, 30).round()
    corners = [(time_s, random.uniform(*OVERCAST)) for time_s in grey_s]

    def edge(length_s: float, share: float) -> None:
        (start_s, before), seconds = corners[-1], round(length_s)
        for second in range(1, seconds + 1):
            done = (1 - np.cos(np.pi * second / seconds)) / 2
            corners.append((start_s + second, before + done * (share - before)))

    def drift(length_s: float, share: float) -> None:
        corners.append((corners[-1][0] + np.ceil(length_s), share))

    edge(EDGE_S[1], BRIGHT[1])
    drift(2 * GAP_S, BRIGHT[0])
    while corners[-1][0] < CLOUDS_UNTIL_H * 3600:
        shade, bright = random.uniform(*SHADE), random.uniform(*BRIGHT)
        edge(random.uniform(*EDGE_S), shade)
        drift(CLOUD_S * random.lognormal(0, 0.7), shade * random.uniform(0.85, 1.15))
        edge(random.uniform(*EDGE_S), bright)
        drift(GAP_S * random.lognormal(0, 0.7), 1.0)
    times_s, shares = np.array(corners).T
    return times_s, shares


def _loads(times_s: Floats, count: int, random: np.random.Generator) -> Iterator[Floats]:
    """The common curve, and then those that stray from it."""
    load = typical_load(times_s) + np.interp(times_s / 3600, WORKS_HOURS, WORKS_SHARES)
    yield load
    for _ in range(min(count, LOAD_CURVES)):
        turns, phase = random.integers(2, 7), random.uniform(0, 2 * np.pi)
        wander = WANDER * np.sin(2 * np.pi * turns * times_s / DAY_S + phase)
        yield load * (1 + wander + random.normal(0, 0.015, len(times_s)))


def _is_negative(dss: Any, load: str) -> bool:
    """Such a load stands for solar, and so follows the sun."""
    dss.Loads.Name(load)
    return bool(dss.Loads.kW() < 0)


def _delays_s(dss: Any, random: np.random.Generator) -> dict[str, int]:
    """How much later than the feeder's middle each PV sees a cloud."""
    by_bus: dict[str, int] = {}
    delays_s, apart_s = {}, CROSSING_S // (ARRIVALS - 1)
    for name in names_of(dss, "pvsystem"):
        bus = bus_of(activate(dss, f"pvsystem.{name}").BusNames()[0])
        delay_s = apart_s * round(CROSSING_S * random.uniform(-0.5, 0.5) / apart_s)
        delays_s[f"pv.{name}"] = by_bus.setdefault(bus, delay_s)
    return delays_s
