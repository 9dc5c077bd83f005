"""Intervals with no plant behind them."""

import numpy as np

from vvcd.evidence.interval import Devices, Interval, Layout, Readings, Summary

START_S = 20_000 * 86_400  # 2024-10-04
LAYOUT = Layout(("ltc",), ("roof",), (10.0,), ("roof", "head"), ("pu", "kw"), (240, 500), (1, 1))


def interval(number, layout=LAYOUT, random=None, **values):
    """With `random`, its readings scatter as a feeder's do."""
    at_s = START_S + 300 * number
    usual = {"control_s": 300, "seen_s": 300, "head_kw": 900, "pv_kw": 100, "mean_pu": 1.0}
    usual |= {"lowest_pu": 0.97, "lowest_node": "end.1", "highest_pu": 1.02, "highest_node": "a.2"}
    summary = Summary(at_s, at_s, 300, "auto")._replace(**usual | values)

    def each(names, mean, deviation):
        return random.normal(mean, deviation, len(names)) if random else np.full(len(names), mean)

    position, unknown = each(layout.steppers, 3.0, 4).round(), each(layout.steppers, np.nan, 0)
    steps = each(layout.steppers, 1.0, 0)
    curtailed_kwh = each(layout.inverters, summary.curtailed_kwh, 0)
    devices = Devices(position, steps, steps, unknown, unknown, curtailed_kwh)
    readings = Readings(
        each(layout.sensors, 1.0123, 0.02),
        each(layout.sensors, -0.002, 0.002),
        each(layout.inverters, 0.5, 0.25),
        each(layout.inverters, -0.1, 0.15),
        position,
    )
    return Interval(summary, layout, devices, readings)


def layout_of(inverters, steppers=0):
    """Each inverter has three phases."""
    names, taps = [f"pv{i}" for i in range(inverters)], [f"tap{i}" for i in range(steppers)]
    sensors = (*(name for name in names for _ in "abc"), *taps)
    ones = (1.0,) * len(sensors)
    return Layout(
        (*taps,), (*names,), (100.0,) * inverters, sensors, ("pu",) * len(ones), ones, ones
    )
