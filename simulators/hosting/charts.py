"""The report's pictures. Each function draws one figure; call them inside `style()`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from vvcd.escaping import printable
from vvcd.grid.model import Feeder, Floats
from vvcd.pages.drawing import GREY, INK, RED, WIDTH_IN
from vvcd.service.monitor.layout import as_diagram, from_coordinates, grow_tree

from ..study.charts import COLOURS
from ..study.verdict import title_of
from .proof import Answer
from .screen import Screened
from .words import size_of

MOST_NAMED = 45  # buses on a map
WIDEST_SCALE = 1000  # from the colour of the least capacity to that of the most
MAPS = {"vvcd": "adaptive", "no vvcd: volt-var": "volt-var", "no vvcd: local": "local"}


def bars(answers: Sequence[Answer]) -> Figure:
    figure = Figure(figsize=(WIDTH_IN, 0.6 + 0.45 * len(answers)))
    axes, strategies = figure.subplots(), [answer.start.strategy for answer in answers]
    sizes_kw = [answer.kw for answer in answers]
    drawn = axes.barh(
        [title_of(name) for name in strategies],
        sizes_kw,
        height=0.65,
        color=[COLOURS[name] for name in strategies],
    )
    labels = [printable(f"{size_of(answer)}; limit: {answer.limit}") for answer in answers]
    axes.bar_label(drawn, labels, padding=6, in_layout=False)
    axes.set(xlim=(0, 1.7 * max(*sizes_kw, 1)), xlabel="kW of new solar")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    return figure


def maps(feeder: Feeder, screened: Mapping[str, Screened], asked: str | None) -> Figure:
    """One for each kind of control, on one scale. `asked` is the bus that was proved."""
    places, links, is_diagram = _layout(feeder)
    xy = np.array([places[bus] for bus in screened])
    width, height = np.ptp(np.array(list(places.values())), axis=0)
    is_wide = is_diagram or width > 1.5 * height
    panel_in = float(np.clip(0.25 * height if is_diagram else 8.5 * height / (width or 1), 1.8, 4))
    figure = Figure(figsize=(WIDTH_IN, 3 * panel_in if is_wide else 4.6))
    panels = figure.subplots(*((3, 1) if is_wide else (1, 3)))
    sizes_kw = np.array(list(screened.values()))
    most_kw = max(sizes_kw.max(), 1)
    scale = LogNorm(np.clip(sizes_kw.min(), most_kw / WIDEST_SCALE, most_kw / 2), most_kw, True)
    size = np.clip(5000 / len(xy), 5, 70) / (1 if is_wide else 2)
    for axes, (title, strategy) in zip(panels, MAPS.items(), strict=True):
        lines = [(places[one], places[other]) for one, other in links]
        axes.add_collection(LineCollection(lines, colors=GREY, linewidths=0.7, zorder=1))
        kw = np.clip([each.under(strategy) for each in screened.values()], scale.vmin, None)
        dots = axes.scatter(*xy.T, size, kw, norm=scale, cmap="viridis", linewidths=0, zorder=2)
        dots.set_rasterized(len(xy) > 1000)
        if asked:
            axes.plot(*places[asked], "o", markersize=14, markerfacecolor="none", color=RED)
        for bus in screened if is_wide and len(xy) <= MOST_NAMED else ():
            offset = {"xytext": (3, 6), "textcoords": "offset points"}
            axes.annotate(printable(bus), tuple(places[bus]), fontsize=7, color=INK, **offset)
        axes.set_title(title, color=COLOURS[strategy])
        axes.set_aspect("auto" if is_diagram else "equal")
        axes.margins(0.04, 0.12 if is_diagram else 0.04)
        axes.set_axis_off()
    bar = figure.colorbar(
        dots,
        ax=panels,
        location="top",
        shrink=0.6,
        aspect=40,
        ticks=LogLocator(subs=(1, 2, 5)),
        format="{x:,g}",
        label="kW, screened and not proved",
    )
    bar.ax.xaxis.set_minor_formatter(NullFormatter())
    return figure


def _layout(feeder: Feeder) -> tuple[dict[str, Floats], list[tuple[str, str]], bool]:
    """Each bus's place, the pairs that are joined, and whether it is only a diagram."""
    buses = [node.rpartition(".")[0] for node in feeder.nodes]
    names, first_node, bus = np.unique(buses, return_index=True, return_inverse=True)
    ends = (bus[nodes].tolist() for nodes in feeder.admittance.nonzero())
    joined = sorted({(one, other) for one, other in zip(*ends, strict=True) if one < other})
    tree = grow_tree(len(names), int(bus[np.flatnonzero(feeder.source_current)[0]]), joined, ())
    placed = from_coordinates(tree, feeder.xy[first_node])
    places = dict(zip(names.tolist(), as_diagram(tree) if placed is None else placed, strict=True))
    return places, [(str(names[one]), str(names[other])) for one, other in joined], placed is None
