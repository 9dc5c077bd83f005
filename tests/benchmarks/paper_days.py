"""The unaltered method, scored as its paper does: every 5 minutes, after control, loads known.

No device, meter or limiter stands between the method and the feeder. OpenDSS gives the score.
"""

import io
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from tests.benchmarks.days import DAYS, PAPER, scratch
from tests.benchmarks.support import table
from tests.control.support import make_site
from tests.support import CASE, ROOT, SHARED
from vvcd.control.adaptive.survey import full_authority, supposed_state
from vvcd.control.paper.strategy import ShiBaran
from vvcd.grid.opendss.script import open_circuit
from vvcd.pages import drawing
from vvcd.service.binding import load_station
from vvcd_sim.days.file import read_day
from vvcd_sim.study import charts

PICTURE, PICTURED_DAY = ROOT / "docs" / "paper.png", "summer-broken"
PERIOD_S, TAP_LOOP_S = 300, 900
TIMES_S = np.arange(0, 86_400, PERIOD_S)
HOURS = TIMES_S / 3600
LOW_PU, HIGH_PU, SLACK_PU = 0.95, 1.05, 1e-4
INVERTER = "pv830b"  # the one in the paper's Fig. 15
PROPOSED, CONVENTIONAL = charts.COLOURS["shi-baran"], charts.COLOURS["local"]
# As in the paper's Fig. 13.
OPERATIONS = {"taps, on schedule": "*", "taps, as vars ran out": "o", "vars alone": "+"}


class Period(NamedTuple):
    """The feeder after control. For a whole day, each field is an array over its periods."""

    v_min_pu: float
    v_max_pu: float
    loss_kw: float
    taps: list[int]
    inverter_kva: complex
    operation: str


class Feeder:
    """OpenDSS alone."""

    def __init__(self, path, controls):
        self.dss = open_circuit(path)
        self.dss(f"set controlmode={controls} tolerance=1e-7 maxiterations=200 maxcontroliter=200")

    def set(self, taps, kvar):
        for each, tap in zip(self.dss.RegControls, taps, strict=True):
            each.TapNumber(int(tap))
        for each, value in zip(self.dss.PVsystems, kvar, strict=True):
            each.kvar(float(value))

    def solve(self, load, sun, operation=""):
        dss = self.dss
        dss.Solution.LoadMult(load)
        for each in dss.PVsystems:
            each.Irradiance(sun)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        v_pu = dss.Circuit.AllBusMagPu()[3:]  # without the source bus
        taps = [each.TapNumber() for each in dss.RegControls]
        dss.PVsystems.Name(INVERTER)
        kva = complex(dss.PVsystems.kW(), dss.PVsystems.kvar())
        return Period(min(v_pu), max(v_pu), dss.Circuit.Losses()[0] / 1e3, taps, kva, operation)


def profile(name):
    """The load and the sun in each period: one curve of each for the whole feeder."""
    day = read_day(SHARED / "days" / f"{name}.csv")
    load, sun = np.array([day.at(time_s) for time_s in TIMES_S]).T
    return np.column_stack([load, sun.clip(0, 1)])


def known_state(station, load, sun, taps, kvar):
    state, network = supposed_state(station, load, sun), station.network
    point = network.injecting(replace(state.point, positions=taps), state.kw + 1j * kvar)
    volts = network.flow.solve(point, state.volts)
    return replace(state, point=point, volts=volts, v_pu=np.abs(volts), kvar=kvar)


def operation_of(station, state, plan):
    if plan.move:
        return "taps, as vars ran out" if plan.move.escalated else "taps, on schedule"
    return "" if station.band.holds(state.v_pu) else "vars alone"


def proposed(station, points):
    method, authority, feeder = ShiBaran(station), full_authority(station), Feeder(PAPER, "off")
    taps, kvar = station.feeder.positions, np.zeros(len(station.inverters))
    for time_s, (load, sun) in zip(TIMES_S, points, strict=True):
        state = known_state(station, load, sun, taps, kvar)
        due = ("var",) if time_s % TAP_LOOP_S else ("var", "tap")
        plan = method.decide(state, authority, due, time_s)
        taps, kvar = plan.move.goal(taps) if plan.move else taps, plan.kvar
        feeder.set(taps, kvar)
        yield feeder.solve(load, sun, operation_of(station, state, plan))


def conventional(points):
    feeder = Feeder(CASE / "conventional.dss", "static")
    return (feeder.solve(load, sun) for load, sun in points)


def whole_day(periods):
    return Period(*map(np.array, zip(*periods, strict=True)))


def score(day):
    """Periods out of band, tap steps, and loss in kWh."""
    outside = (day.v_min_pu < LOW_PU - SLACK_PU) | (day.v_max_pu > HIGH_PU + SLACK_PU)
    steps = np.abs(np.diff(day.taps, axis=0)).sum()
    return outside.sum(), steps, day.loss_kw.sum() * PERIOD_S / 3600


def row(name, ours, theirs):
    cells = [f"{a:,.0f} ({b:,.0f})" for a, b in zip(ours, theirs, strict=True)]
    return [name, *cells, f"{1 - ours[-1] / theirs[-1]:.1%}"]


def draw_lines(axes, title, lines, colours=charts.TAP_COLOURS, drawstyle="default"):
    for (label, values), colour in zip(lines.items(), colours, strict=False):
        axes.plot(HOURS, values, color=colour, label=label, drawstyle=drawstyle)
    axes.set_title(title)
    axes.margins(y=0.1)
    axes.set_ylim(top=axes.get_ylim()[1] + 0.15 * np.ptp(axes.get_ylim()))  # room for the legend
    axes.legend(loc="upper left", ncols=len(lines), borderaxespad=0, columnspacing=1)


def draw_taps(axes, title, names, day):
    draw_lines(axes, title, dict(zip(names, day.taps.T, strict=True)), drawstyle="steps-post")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def draw_voltages(axes, title, day, colour):
    for limit_pu in (LOW_PU, HIGH_PU):
        axes.axhline(limit_pu, color=drawing.RED, linestyle="--", linewidth=0.9)
    axes.plot(HOURS, day.v_min_pu, HOURS, day.v_max_pu, color=colour)
    axes.set_title(f"{title}: highest and lowest voltage, pu")


def draw_operations(axes, day):
    for level, (name, marker) in enumerate(OPERATIONS.items()):
        hours = HOURS[day.operation == name]
        axes.plot(hours, np.full(len(hours), level), marker, color=PROPOSED, fillstyle="none")
        axes.text(0.2, level + 0.25, f"{name}: {len(hours)}")
    axes.set(title="shi-baran: how it kept the band", yticks=[], ylim=(-0.4, len(OPERATIONS) - 0.3))


def draw(points, ours, theirs):
    figure = Figure(figsize=(11, 8.5))
    (given, loss), volts, taps, (operations, inverter) = figure.subplots(4, 2, sharex=True)
    shares = {"load": points[:, 0], "PV": points[:, 1]}
    draw_lines(given, f"{PICTURED_DAY}: shares of the peak", shares, (drawing.INK, drawing.SUN))
    losses = {"shi-baran": ours.loss_kw, "conventional": theirs.loss_kw}
    draw_lines(loss, "Loss, kW", losses, (PROPOSED, CONVENTIONAL))
    volts[1].sharey(volts[0])
    draw_voltages(volts[0], "shi-baran", ours, PROPOSED)
    draw_voltages(volts[1], "Conventional", theirs, CONVENTIONAL)
    draw_taps(taps[0], "shi-baran: taps", ("ltc", "vr1a", "vr1b", "vr1c"), ours)
    phase_a = theirs._replace(taps=theirs.taps[:, ::3])
    draw_taps(taps[1], "Conventional: taps of phase A", ("vr1a", "vr2a"), phase_a)
    draw_operations(operations, ours)
    power = {"kW": ours.inverter_kva.real, "kvar": ours.inverter_kva.imag}
    draw_lines(inverter, "shi-baran: the inverter at 830, phase B", power, (drawing.SUN, PROPOSED))
    for axes in (operations, inverter):
        axes.set(xlim=(0, 24), xticks=range(0, 25, 3), xlabel="hour")
    return figure


def save_picture(*day):
    with drawing.style():
        draw(*day).savefig(png := io.BytesIO(), dpi=100)
    Image.open(png).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(PICTURE)


def run(days=DAYS):
    with scratch() as folder:
        station = load_station(make_site(folder, strategy="shi-baran", as_published=True))
    scores = {}
    for name in days:
        points = profile(name)
        ours, theirs = whole_day(proposed(station, points)), whole_day(conventional(points))
        scores[name] = score(ours), score(theirs)
        if name == PICTURED_DAY:
            save_picture(points, ours, theirs)
    scores["all"] = np.sum(list(scores.values()), axis=0)
    header = ["as published (conventional)", "periods out of band", "tap steps", "loss, kWh"]
    return table([*header, "loss saved"], [row(name, *pair) for name, pair in scores.items()])
