"""The report's pictures. Each function draws one figure; call them inside `style()`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, MultipleLocator

from vvcd.escaping import printable
from vvcd.pages.drawing import GREY, INK, RED, SUN, WIDTH_IN, with_legend
from vvcd.site import Site

from ..days.day import Floats, clock_text
from ..plant.wiring import LIVE_PU
from .layout import spans_of
from .run import Study
from .verdict import title_of

POINTS = 720  # of a curve: about one to a pixel
COLOURS = {"adaptive": "#0b7a75", "shi-baran": "#6d55c4", "volt-var": "#2a6fbb", "local": "#c0670f"}
PHASE_COLOURS = {"secondary": "#c9d0d6", "a": "#2a6fbb", "b": "#d9822b", "c": "#3a9a5b"}
TAP_COLOURS = (INK, "#2a6fbb", "#d9822b", "#3a9a5b", "#9b59b6", "#17a2b8", "#a0522d", "#e377c2")
MARKERS = {
    "overvoltage": "v",
    "undervoltage": "^",
    "margin": "D",
    "loss": "o",
    "energy": "o",
    "ramp": "s",
}


class Move(NamedTuple):
    """A step that vvcd ordered."""

    time_s: int
    device: str
    column: str  # in the trace
    position: int  # after it
    reason: str
    escalated: bool


def load_and_pv(studies: Sequence[Study]) -> Figure:
    record = studies[0].record
    figure, (axes,) = _timeline(studies, 1, 2.4, "kW")
    hours, pv_kw = _hours(studies[0]), _thin(record.pv_kw.sum(axis=1).astype(float))
    axes.fill_between(hours, pv_kw, color=SUN, alpha=0.25, linewidth=0)
    axes.plot(hours, pv_kw, color=SUN, label="PV")
    axes.plot(hours, _thin(record.series("load_kw")), color=INK, label="load")
    axes.set_ylim(bottom=0)
    return with_legend(figure, axes.get_lines())


def voltages(studies: Sequence[Study], site: Site) -> Figure:
    figure, panels = _timeline(studies, len(studies), 1.75, "pu")
    for axes, study in zip(panels, studies, strict=True):
        draw_voltages(axes, study, site)
    return figure


def draw_voltages(axes: Axes, study: Study, site: Site) -> None:
    hours, colour, series = _hours(study), _name(axes, study), study.record.series
    low, high = _thin(series("v_min_pu"), np.minimum), _thin(series("v_max_pu"), np.maximum)
    axes.fill_between(hours, low, high, color=colour, alpha=0.12, linewidth=0)
    axes.plot(hours, low, hours, high, color=colour)
    _band(axes, site)
    outside = hours[_thin(series("out_of_band"), np.maximum) > 0]
    ticks = np.repeat(outside, 3), np.tile([0, 0.05, np.nan], len(outside))
    axes.plot(*ticks, color=RED, transform=axes.get_xaxis_transform(), scaley=False)
    axes.margins(y=0.12)


def taps(studies: Sequence[Study], moves: Sequence[Sequence[Move]]) -> Figure:
    figure, panels = _timeline(studies, len(studies), 1.9, "position")
    keys: dict[tuple[str, str], Line2D] = {}
    for axes, study, made in zip(panels, studies, moves, strict=True):
        keys |= draw_taps(axes, study, made)
    return with_legend(figure, list(keys.values()))


def draw_taps(axes: Axes, study: Study, moves: Sequence[Move]) -> dict[tuple[str, str], Line2D]:
    """Returns the entries for a legend."""
    record, colours = study.record, {}
    keys: dict[tuple[str, str], Line2D] = {}
    _name(axes, study)
    hours = record.series("time_s") / 3600
    for i, stepper in enumerate(record.plant.steppers):
        if stepper.column.startswith("tap."):
            positions = record.positions[:, i]
            corners = np.unique([0, *(np.flatnonzero(np.diff(positions)) + 1), len(hours) - 1])
            colours[stepper.column] = TAP_COLOURS[i % len(TAP_COLOURS)]
            (keys["tap", stepper.name],) = axes.step(
                hours[corners],
                positions[corners],
                where="post",
                color=colours[stepper.column],
                linestyle="-" if i < len(TAP_COLOURS) else "--",
                label=printable(stepper.name),
            )
    for reason, escalated in sorted(
        {(m.reason, m.escalated) for m in moves if m.column in colours}
    ):
        alike = [m for m in moves if m[-2:] == (reason, escalated) and m.column in colours]
        label = f"{reason}, escalated" if escalated else reason
        (keys["reason", label],) = axes.plot(
            [(move.time_s + record.step_s) / 3600 for move in alike],
            [move.position for move in alike],
            linestyle="none",
            marker=MARKERS.get(reason, "P"),
            markersize=5,
            markeredgewidth=0.9,
            color=RED if escalated else INK,
            markerfacecolor=RED if escalated else "white",
            label=label,
        )
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.margins(y=0.12)
    return keys


def inverter(studies: Sequence[Study], row: int) -> Figure:
    figure, (apparent, reactive) = _timeline(studies, 2, 2.0, "kVA", alike=False)
    record, hours = studies[0].record, _hours(studies[0])
    rating_kva, kw = record.plant.inverters.rating_kva[row], record.pv_kw[:, row].astype(float)
    room_kvar = _thin(np.sqrt(np.maximum(rating_kva**2 - kw**2, 0)))
    keys = [
        apparent.fill_between(hours, _thin(kw), color=SUN, alpha=0.25, lw=0, label="real power"),
        reactive.fill_between(
            hours, -room_kvar, room_kvar, color=GREY, alpha=0.15, lw=0, label="room left for vars"
        ),
        apparent.axhline(rating_kva, color=RED, linestyle="--", linewidth=0.9, label="rating"),
    ]
    for study in reversed(studies):
        kvar, colour = study.record.pv_kvar[:, row].astype(float), COLOURS[study.strategy]
        kva = _thin(np.hypot(study.record.pv_kw[:, row], kvar), np.maximum)
        keys += apparent.plot(hours, kva, color=colour, label=title_of(study.strategy))
        reactive.plot(hours, _thin(kvar), color=colour)
    apparent.set_ylim(0, 1.08 * rating_kva)
    reactive.set_ylabel("kvar injected")
    return with_legend(figure, keys[::-1])


def loss(studies: Sequence[Study]) -> Figure:
    figure, (axes,) = _timeline(studies, 1, 2.6, "kW")
    for study in reversed(studies):
        loss_kw = _thin(study.record.series("loss_kw"))
        axes.plot(
            _hours(study), loss_kw, color=COLOURS[study.strategy], label=title_of(study.strategy)
        )
    axes.set_ylim(bottom=0)
    return with_legend(figure, axes.get_lines()[::-1])


def profiles(studies: Sequence[Study], site: Site) -> Figure:
    figure = Figure(figsize=(WIDTH_IN, 5))
    grid = figure.subplots(2, len(studies), sharex=True, sharey=True, squeeze=False)
    spans = spans_of(studies[0].record.plant)
    phases = [phase for phase in PHASE_COLOURS if any(span.phase == phase for span in spans)]
    for column, study in zip(grid.T, studies, strict=True):
        moments = {"highest": study.record.highest, "lowest": study.record.lowest}
        for axes, (word, state) in zip(column, moments.items(), strict=True):
            for phase in phases:
                ends = [
                    (s.distances_km, state.voltages_pu[list(s.nodes)])
                    for s in spans
                    if s.phase == phase
                ]
                lines = [np.column_stack(end) for end in ends if end[1].min() > LIVE_PU]
                drawn = LineCollection(lines, color=PHASE_COLOURS[phase], linewidth=1.2)
                drawn.set_rasterized(len(spans) > POINTS)  # or the page would run to megabytes
                axes.add_collection(drawn)
            _band(axes, site)
            axes.autoscale_view()
            _name(axes, study, f"\n{word}, {clock_text(state.time_s)[:5]}")
        column[-1].set_xlabel("km from the source")
    for axes in grid[:, 0]:
        axes.set_ylabel("pu")
    keys = [
        Line2D(
            [], [], color=PHASE_COLOURS[p], label=p if p == "secondary" else f"phase {p.upper()}"
        )
        for p in phases
    ]
    return with_legend(figure, keys)


def time_axis(axes: Axes, study: Study) -> None:
    first_h = study.record.series("time_s")[0] / 3600
    span_h = study.record.count * study.record.step_s / 3600
    tick_min = next(m for m in (1, 2, 5, 10, 15, 30, 60, 120, 180) if span_h * 60 / m <= 8)
    axes.set_xlim(first_h, first_h + span_h)
    axes.xaxis.set_major_locator(MultipleLocator(tick_min / 60))
    axes.xaxis.set_major_formatter(lambda h, _: "{:02}:{:02}".format(*divmod(round(h * 60), 60)))


def _timeline(
    studies: Sequence[Study], count: int, height_in: float, unit: str, *, alike: bool = True
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH_IN, count * height_in + 0.3))
    panels = list(figure.subplots(count, sharex=True, sharey=alike, squeeze=False)[:, 0])
    for axes in panels:
        axes.set_ylabel(unit)
    time_axis(panels[-1], studies[0])
    return figure, panels


def _name(axes: Axes, study: Study, more: str = "") -> str:
    axes.set_title(title_of(study.strategy) + more, color=COLOURS[study.strategy])
    return COLOURS[study.strategy]


def _band(axes: Axes, site: Site) -> None:
    for band in (site.control, *site.control.level):
        for limit in (band.v_min_pu, band.v_max_pu):
            dashes = "--" if band is site.control else ":"
            axes.axhline(limit, color=RED, linestyle=dashes, linewidth=0.9)


def _thin(values: Floats, keep: np.ufunc = np.add) -> Floats:
    """At most POINTS values: means, or with `np.minimum` or `np.maximum` the extremes."""
    starts = np.arange(0, len(values), -(-len(values) // POINTS))
    thinned = keep.reduceat(values, starts)
    return np.asarray(thinned / np.diff(starts, append=len(values)) if keep is np.add else thinned)


def _hours(study: Study) -> Floats:
    return _thin(study.record.series("time_s")) / 3600
