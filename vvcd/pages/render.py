"""Fill in a page. It extends base.html, and may import the macros of parts.html."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2

from vvcd.pages.words import counted, duration

MOST_LISTED = 500  # rows of one listing


def render(template: Path, filters: Mapping[str, Callable[..., Any]], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(duration=duration, counted=counted, **filters)
    return environment.get_template(template.name).render(most=MOST_LISTED, **values)
