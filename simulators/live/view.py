"""The demo as it runs: a live screen on a terminal, and plain lines elsewhere."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from vvcd.escaping import printable
from vvcd.pages.words import duration
from vvcd.site import Site
from vvcd.values import Event

from ..days.day import Floats, clock_text
from ..study.record import Record

LINE_EVERY_S = 300  # simulated, when piped
HISTORY_S = 60  # one character of a sparkline
BEYOND_BAND_PU = 0.02  # how much more than the band the voltage gauge shows
LABEL_WIDTH, VALUE_WIDTH = 8, 25
BLOCKS = "▁▂▃▄▅▆▇█"
TAG_STYLES = {"escalation": "bold yellow", "tap": "cyan", "alarm": "bold red", "cleared": "green"}

Events = list[tuple[int, Event]]


class View:
    def __init__(
        self, site: Site, record: Record, events: Events, speed: float, live: Live | None
    ) -> None:
        self._site, self._record, self._events = site, record, events
        self._speed, self._live = speed, live
        self._printed, self._line_at_s = 0, 0.0
        self.address = f"Status page: http://{site.http.listen}/"

    def refresh(self, summary: str) -> None:
        if self._live:
            self._live.update(self._screen(self._live.console, summary), refresh=True)
        else:
            self._print_lines()

    def _print_lines(self) -> None:
        plant = self._record.plant
        state = plant.state
        if not self._line_at_s:
            print(self.address)
        for time_s, event in self._events[self._printed :]:
            if event.kind != "decision" or _is_news(event):
                print(f"{clock_text(time_s)}  {_tag(event)[0]:<11}{printable(event.message)}")
        self._printed = len(self._events)
        if state.time_s >= self._line_at_s:
            self._line_at_s = LINE_EVERY_S * (state.time_s // LINE_EVERY_S + 1)
            taps = " ".join(f"{s.name} {s.point.position:+}" for s in plant.steppers)
            print(
                f"{clock_text(state.time_s)}  {state.v_min_pu:.3f}-{state.v_max_pu:.3f} pu  "
                f"PV {state.pv_kw.sum():4.0f} kW  vars {state.pv_kvar.sum():+5.0f} kvar  "
                f"taps {taps}"
            )
        print(end="", flush=True)

    def _screen(self, console: Console, summary: str) -> RenderableType:
        plant, score = self._record.plant, self._record.score()
        escalations = sum(_is_escalation(event) for _, event in self._events)
        title = f" vvcd demo  {clock_text(plant.state.time_s)[:5]} "
        head: list[RenderableType] = [
            Text.assemble((title, "bold reverse"), f"  {self._speed:g}x real time. Ctrl-C stops."),
            Text(self.address, "cyan"),
            Text(printable(summary), "dim", no_wrap=True, overflow="ellipsis"),
            Rule(style="dim"),
        ]
        rows = self._rows(max(console.width - LABEL_WIDTH - VALUE_WIDTH - 4, 12))
        grid = Table.grid(padding=(0, 2))
        grid.add_column(width=LABEL_WIDTH - 2, style="bold", no_wrap=True)
        grid.add_column(width=VALUE_WIDTH, no_wrap=True)
        grid.add_column(no_wrap=True)
        for row in rows:
            grid.add_row(*row)
        totals = (
            f"out of band {duration(score['violation_s'])} · tap steps {score['tap_steps']} · "
            f"escalations {escalations} · loss {score['loss_kwh']:.0f} kWh"
        )
        room = max(console.height - len(head) - len(rows) - 1, 0)
        lines = [_event_line(*timed) for timed in self._latest(room)]
        return Group(*head, grid, Rule(Text(totals, "bold"), style="dim", align="left"), *lines)

    def _latest(self, count: int) -> Events:
        """Routine Var decisions would soon push the rest off the screen, so only the last shows."""
        routine = [timed for timed in self._events if timed[1].data.get("loop") == "var"][-1:]
        news = [timed for timed in self._events if _is_news(timed[1])]
        return sorted([*news, *routine], key=lambda timed: timed[0])[-count:] if count else []

    def _rows(self, width: int) -> list[tuple[str, Text, Text]]:
        record, plant, band = self._record, self._record.plant, self._site.control
        state, rating_kva = plant.state, plant.inverters.rating_kva
        colour = "red" if state.out_of_band else "green"
        volts = f"{state.v_min_pu:.3f} to {state.v_max_pu:.3f} pu"
        reach = (band.v_min_pu - BEYOND_BAND_PU, band.v_max_pu + BEYOND_BAND_PU)
        marks = (band.v_min_pu, band.v_max_pu)
        every = HISTORY_S // record.step_s
        recent = slice(max(record.count // every - width + 1, 0) * every, record.count, every)
        pv_kw = record.pv_kw[recent].sum(axis=1).astype(float)
        peak_kw = sum(point.peak_kw for point in plant.inverters.points)
        kvar = float(state.pv_kvar.sum())
        room_kvar = float(np.sqrt(np.maximum(rating_kva**2 - state.pv_kw**2, 0)).sum())
        full = float(rating_kva.sum())
        rows = [
            (
                "Volts",
                Text(f"{volts} {'OUT' if state.out_of_band else 'in band'}", f"bold {colour}"),
                _gauge(width, reach, (state.v_min_pu, state.v_max_pu), marks, colour),
            ),
            (
                "PV",
                Text(f"{state.pv_kw.sum():,.0f} kW"),
                _sparkline(pv_kw / peak_kw, "yellow"),
            ),
            (
                "Load",
                Text(f"{state.load_kw:,.0f} kW, loss {state.loss_kw:.0f} kW"),
                _sparkline(record.series("load_kw")[recent] / peak_kw, "blue"),
            ),
            (
                "Vars",
                Text(f"{kvar:+,.0f} of ±{room_kvar:,.0f} kvar"),
                _gauge(width, (-full, full), (0, kvar), (-room_kvar, 0, room_kvar), "magenta"),
            ),
        ]
        for stepper in plant.steppers:
            point = stepper.point
            text = f"tap {point.position:+3}, {'by vvcd' if point.held else 'own control'}"
            span = (point.lowest, point.highest)
            rows.append(
                (stepper.name, Text(text), _gauge(width, span, (0, point.position), (0,), "cyan"))
            )
        return rows


@contextmanager
def open_view(site: Site, record: Record, events: Events, speed: float) -> Iterator[View]:
    console = Console()
    if not console.is_terminal or console.is_dumb_terminal:
        yield View(site, record, events, speed, None)
        return
    with Live(console=console, screen=True, auto_refresh=False) as live:
        view = View(site, record, events, speed, live)
        view.refresh("The daemon is starting.")
        yield view


def _is_escalation(event: Event) -> bool:
    data = event.data
    return event.kind == "decision" and data.get("loop") == "tap" and bool(data.get("escalated"))


def _is_news(event: Event) -> bool:
    if event.kind == "decision":
        return _is_escalation(event) or bool(event.data.get("targets"))
    return event.kind != "command"


def _tag(event: Event) -> tuple[str, str]:
    tag = {"command": "step", "decision": event.data.get("loop", "")}.get(event.kind, event.kind)
    tag = "escalation" if _is_escalation(event) else tag
    return tag, TAG_STYLES.get(tag, "dim")


def _event_line(time_s: int, event: Event) -> Text:
    """A decision's own sentence is too long for a line, so a move is put briefly."""
    (tag, style), text = _tag(event), event.message
    if targets := event.data.get("targets"):
        moves = ", ".join(f"{name} to {position:+}" for name, position in targets.items())
        text = f"{event.data['reason']}: {moves}"
    return Text.assemble(
        (f"{clock_text(time_s)}  ", "dim"),
        (f"{tag:<11}", style),
        printable(text),
        no_wrap=True,
        overflow="ellipsis",
    )


def _gauge(
    width: int,
    scale: tuple[float, float],
    span: tuple[float, float],
    marks: tuple[float, ...],
    colour: str,
) -> Text:
    def cell(value: float) -> int:
        return round(float(np.interp(value, scale, (0, width - 1))))

    first, last = sorted(map(cell, span))
    marked, text = set(map(cell, marks)), Text()
    for i in range(width):
        if first <= i <= last:
            text.append("╋" if i in marked else "━", f"bold {colour}")
        else:
            text.append("┼" if i in marked else "─", "" if i in marked else "bright_black")
    return text


def _sparkline(shares: Floats, colour: str) -> Text:
    levels = np.clip(shares * len(BLOCKS), 0, len(BLOCKS) - 1).astype(int)
    return Text("".join(BLOCKS[level] for level in levels), colour)
