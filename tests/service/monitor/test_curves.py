"""What is shown of the curves of a real controller."""

from dataclasses import replace

import pytest

from tests.control.support import day_of, make_site
from tests.processes import scrape
from tests.service.reports import report, served
from vvcd_sim.study.bench import Bench


async def test_curves_show_as_advice_and_then_in_force(tmp_path):
    bench = Bench(make_site(tmp_path), day_of((0, 0.8, 0.5), (86_400, 0.8, 0.5)), mode="advisory")
    await bench.run(60)
    devices = bench.cycle.status().devices
    assert any(device.advised_curve for device in devices)
    assert not any(device.curve or device.curves_last_day for device in devices)

    await bench.cycle.set_mode("auto")
    await bench.run(90)
    status = bench.cycle.status()
    following = [device for device in status.devices if device.curve]
    assert following
    assert not any(device.advised_curve for device in status.devices)
    for device in following:
        assert device.kvar == pytest.approx(device.curve.kvar_at(device.curve_voltage_pu), abs=2)
    with served(replace(report(), status=status)) as web:
        metrics = scrape(web.port)
    sent = sum(metrics.get(("vvcd_curves_used", d.name, "day"), 0) for d in status.devices)
    assert metrics["vvcd_curve_writes_total",] == sent >= len(following)
    assert metrics["vvcd_inverters", "curve"] == len(following)
