"""The report's pictures. Each function draws one figure; call them inside `style()`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vvcd.control.budget import DAY_S
from vvcd.escaping import printable
from vvcd.evidence.interval import INTERVAL_S
from vvcd.evidence.report.totals import Totals
from vvcd.evidence.suspects.findings import Shown
from vvcd.grid.model import Floats
from vvcd.pages.drawing import GREY, INK, RED, SUN, WIDTH_IN, with_legend
from vvcd.site import Control

OURS, ADVICE = "#0b7a75", "#2a6fbb"
WIDTHS_S = {INTERVAL_S: "5 minutes", 3600: "hour", DAY_S: "day"}
MOST_BARS = 400  # of a width short of a day


def bar_width_s(totals: Totals) -> int:
    span_s = np.ptp(totals.columns["calendar_s"])
    return next((width_s for width_s in WIDTHS_S if span_s / width_s < MOST_BARS), DAY_S)


def timeline(totals: Totals, control: Control) -> Figure:
    bins = totals.binned(width_s := bar_width_s(totals))
    figure = Figure(figsize=(WIDTH_IN, 6.2))
    modes, volts, outside, steps = figure.subplots(4, sharex=True, height_ratios=(1, 2.4, 1, 1))

    def bars(axes: Axes, low: Floats | float, high: Floats, colour: str, label: str = "") -> None:
        """One outline for them all, which keeps a year's page small."""
        edges = np.add.outer(bins["start_s"], [0, width_s, width_s]).ravel() / DAY_S
        is_joined = np.append(np.diff(bins["start_s"]) == width_s, False)
        ends = np.column_stack([np.ones((len(is_joined), 2)), np.where(is_joined, 1, np.nan)])
        bottom, top = ((np.reshape(each, (-1, 1)) * ends).ravel() for each in (low, high))
        axes.fill_between(edges, bottom, top, color=colour, linewidth=0.3, label=label)

    rest_s = bins["seconds"] - bins["control_s"] - bins["advisory"] - bins["off day"]
    below = np.zeros(len(rest_s))
    whole_s = np.where(bins["seconds"] >= width_s - control.poll_s, bins["seconds"], width_s)
    for seconds, colour, label in (
        (bins["control_s"], OURS, "in control"),
        (bins["advisory"], ADVICE, "advising"),
        (bins["off day"], SUN, "planned off day"),
        (rest_s, GREY, "running, not in control"),
    ):
        if seconds.sum() > 0.001 * bins["seconds"].sum():
            bars(
                modes,
                below,
                below := below + 100 * seconds / whole_s,
                colour,
                label,
            )
    modes.set(title="Mode", ylabel="%", ylim=(0, 100))
    bars(volts, bins["lowest_pu"], bins["highest_pu"], "#9fb4c7")
    for limit_pu in control.v_min_pu, control.v_max_pu:
        volts.axhline(limit_pu, color=RED, linestyle="--", linewidth=0.8)
    volts.set(title="Lowest to highest voltage", ylabel="pu")
    for axes, values, colour, title, unit in (
        (outside, bins["outside_s"] / 60, RED, "Time out of band", "minutes"),
        (steps, bins["steps"], INK, "Steps of taps and capacitors", "steps"),
    ):
        bars(axes, 0, np.where(values > 0, values, np.nan), colour)
        axes.set(title=title, ylabel=unit, ylim=(0, max(1.1 * values.max(), 1)))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    steps.set_xlim(bins["start_s"][0] / DAY_S, (bins["start_s"][-1] + width_s) / DAY_S)
    _dates(steps)
    return with_legend(figure, modes.collections)


def evidence(shown: Shown, calendar_s: Sequence[float]) -> Figure:
    figure = Figure(figsize=(WIDTH_IN, 2.3))
    axes, days = figure.subplots(), np.divide(calendar_s, DAY_S)
    axes.axhline(0, color=GREY, label="if the records are right")
    axes.plot(days, shown.expected, color=RED, marker="_", label="if this suspect is")
    axes.plot(days, shown.measured, "o", color=INK, markersize=3, label="as read")
    what = {"pu": "voltage", "kw": "kW", "kvar": "kvar"}[shown.quantity]
    phase = f" on its phase {shown.phase}" * bool(shown.phase)
    axes.set_title(f"The {what} that {printable(shown.device)} reads{phase}, less the model's")
    axes.set_ylabel({"kw": "kW"}.get(shown.quantity, shown.quantity))
    axes.margins(y=0.2)
    if np.ptp(days) < 600 / DAY_S:
        axes.set_xlim(days[0] - 600 / DAY_S, days[-1] + 600 / DAY_S)
    _dates(axes)
    return with_legend(figure, axes.get_lines()[::-1])


def _dates(axes: Axes) -> None:
    """Times are days since 1970 on the site's clocks, which Matplotlib must take for UTC."""
    axes.xaxis.set_major_locator(locator := AutoDateLocator("UTC", minticks=4))  # type: ignore
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, "UTC", show_offset=False))  # type: ignore
