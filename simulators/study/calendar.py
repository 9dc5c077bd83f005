"""The picture of many days: a calendar for each strategy and each figure that matters most."""

from datetime import date
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from vvcd.pages.drawing import SUN, WIDTH_IN

from .charts import COLOURS
from .period import Period
from .verdict import title_of

# Each figure's caption, its colours, and what turns the score into the caption's unit.
FIGURES = {
    "violation_s": ("minutes out of band", "Reds", 1 / 60),
    "tap_steps": ("tap steps", "Blues", 1),
    "loss_kwh": ("kWh of line loss", "Purples", 1),
}
NONE = "#e4e8ec"
MONTH_IN = 0.125


def calendar(period: Period) -> Figure:
    """A row is a month. The strategies share each figure's scale."""
    dates = list(next(iter(period.days.values())))
    months = sorted({on.replace(day=1) for on in dates})
    height_in = len(period.days) * (MONTH_IN * len(months) + 0.55) + 0.7
    figure = Figure(figsize=(WIDTH_IN, height_in))
    grid = figure.subplots(len(period.days), len(FIGURES), sharey=True, squeeze=False)
    for column, (key, (caption, name, unit)) in zip(grid.T, FIGURES.items(), strict=True):
        most = max(day[key] * unit for days in period.days.values() for day in days.values())
        colours = ListedColormap(colormaps[name](np.linspace(0.25, 1, 64)))
        scale = ScalarMappable(Normalize(1e-6, max(most, 1)), colours.with_extremes(under=NONE))
        for axes, days in zip(column, period.days.values(), strict=True):
            for on, day in days.items():
                shade = scale.to_rgba(np.array([day[key] * unit]))[0]
                _square(axes, months, on, facecolor=shade, linewidth=0)
            _square(axes, months, period.worst, fill=False, edgecolor=SUN, linewidth=1.8, zorder=3)
            _frame(axes, months)
        bar = figure.colorbar(scale, ax=list(column), location="top", aspect=30, fraction=0.5)
        bar.set_label(caption)
        bar.set_ticks(MaxNLocator(4, integer=True, min_n_ticks=1))
        bar.outline.set_visible(False)
    for axes, strategy in zip(grid[:, 0], period.days, strict=True):
        axes.set_title(title_of(strategy), color=COLOURS[strategy])
    return figure


def _square(axes: Axes, months: list[date], on: date, **style: Any) -> None:
    corner = on.day - 0.44, months.index(on.replace(day=1)) - 0.44
    axes.add_artist(Rectangle(corner, 0.88, 0.88, in_layout=False, **style))


def _frame(axes: Axes, months: list[date]) -> None:
    axes.set(xlim=(0.3, 31.7), ylim=(len(months) - 0.3, -0.7), xticks=[1, 8, 15, 22, 29])
    axes.set_yticks(range(len(months)), [f"{month:%b %Y}" for month in months])
    axes.tick_params(labelsize=7.5)
    axes.grid(False)
    axes.spines[:].set_visible(False)
