"""The look of the pictures, and how one goes into a page. Draw them inside `style()`."""

import io
import re
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from math import ceil
from typing import Any

import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

WIDTH_IN = 10
INK, GREY, RED, SUN = "#22303c", "#8b96a1", "#d1242f", "#e9a800"


def style() -> AbstractContextManager[None]:
    settings: Any = {
        "text.parse_math": False,  # names are text, whatever signs they hold
        "text.usetex": False,
        "svg.fonttype": "none",
        "svg.hashsalt": "vvcd",
        "font.size": 9.5,
        "text.color": INK,
        "figure.constrained_layout.use": True,
        "axes.edgecolor": "#c9d0d6",
        "axes.labelcolor": "#5a6772",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "axes.titleweight": "bold",
        "axes.formatter.useoffset": False,
        "grid.color": "#edf0f3",
        "xtick.color": "#5a6772",
        "ytick.color": "#5a6772",
        "xtick.major.size": 0,
        "ytick.major.size": 0,
        "lines.linewidth": 1.1,
        "legend.frameon": False,
    }
    return matplotlib.rc_context(settings)


def with_legend(figure: Figure, keys: Sequence[Any]) -> Figure:
    if keys:
        labels = [key.get_label() for key in keys]
        for rows in range(1, len(keys) + 1):  # as few as fit
            columns = ceil(len(keys) / rows)
            legend = figure.legend(keys, labels, loc="outside lower center", ncols=columns)
            if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
                break
            legend.remove()
    return figure


def svg(figure: Figure) -> Markup:
    """Matplotlib escapes the text in it."""
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        figure.savefig(text, format="svg", dpi=150)
    whole = text.getvalue()
    size = re.search(r'viewBox="[^"]*"', whole)
    body = whole[whole.index("</metadata>") + len("</metadata>") :]

    def shorten(tag: re.Match[str]) -> str:
        plain = re.sub(r' id="[a-z0-9A-Z.]+_\d+"', "", " ".join(tag[0].split()))
        if not plain.startswith("<path"):
            return plain
        if " C " not in plain:  # more points after a line are more lines
            plain = plain.replace(" L ", " ")
        return re.sub(r"(\d\.\d)\d{3,}", r"\1", plain)

    return Markup(f'<svg role="img" {size[0] if size else ""}>{re.sub("<[^>]*>", shorten, body)}')
