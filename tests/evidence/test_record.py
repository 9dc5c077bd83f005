import numpy as np
import pytest

from tests.control.adaptive.support import town
from tests.control.support import day_of
from tests.evidence.made_up import LAYOUT, START_S, interval, layout_of
from tests.faults.small import small_site
from tests.wrong_records import recorded
from vvcd.evidence import record as module
from vvcd.evidence.record import Record
from vvcd.evidence.report.totals import Totals
from vvcd_sim.study.bench import Bench


def test_what_is_written_is_read_back_to_its_resolution(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "BATCH", 4)
    random, large = np.random.default_rng(1), layout_of(5, 2)
    written = [interval(i, LAYOUT if i < 6 else large, random) for i in range(9)]
    written[2].readings.measured[:] = np.nan, -1234.5
    (record := Record(tmp_path)).write(written)
    batches = list(record.batches(START_S + 300, with_readings=True))
    assert [summary for it in batches for summary in it.summaries] == [w[0] for w in written[1:]]
    read = [(it.layout, rows) for it in batches for rows in zip(*it.readings, strict=True)]
    for (layout, arrays), each in zip(read, written[1:], strict=True):
        assert layout == each.layout
        for array, original, step in zip(arrays, each.readings, (1, 1, 10, 10, 0), strict=True):
            np.testing.assert_allclose(array, original, atol=step * 0.51e-4, rtol=0)


def test_three_years_of_100_devices_fit_under_the_default_cap(tmp_path):
    random, record = np.random.default_rng(1), Record(tmp_path)
    sizes = []
    for first in 0, 1000:
        record.write([interval(first + i, layout_of(93, 7), random) for i in range(1000)])
        sizes.append(record.path.stat().st_size)
    cap_bytes = small_site().service.record_max_mb * 2**20
    assert (sizes[1] - sizes[0]) / 1000 * 3 * 365.25 * 288 < cap_bytes <= 500e6


def test_at_the_cap_the_oldest_readings_go_and_the_figures_stay(tmp_path):
    random, record = np.random.default_rng(1), Record(tmp_path, max_mb=2)
    record.write([interval(i, layout_of(93, 7), random) for i in range(2000)])
    assert record.path.stat().st_size <= 2 * 2**20
    has_readings = ~np.isnan(np.vstack([b.readings.kw for b in record.batches(with_readings=True)]))
    assert len(has_readings) == 2000 and has_readings[-576:].all() and not has_readings[0].any()


@pytest.mark.parametrize("mode", ["auto", "advisory"])
async def test_it_agrees_with_the_plant(tmp_path, mode):
    bench = Bench(small_site(), day_of((0, 0.3, 0.9), (600, 1.1, 0.1)), mode=mode)
    drawn, step = [], bench.step

    async def watched():
        await step()
        drawn.append(bench.plant.state.import_kw)

    bench.step = watched
    totals = Totals((await recorded(bench, 600, tmp_path)).batches())
    assert totals.columns["seconds"].tolist() == [300, 300]
    assert totals.columns["head_kw"] == pytest.approx(np.reshape(drawn, (2, -1)).mean(1), rel=0.02)
    steps = {name: bench.plant.points[name].operations for name in totals.steppers}
    assert {name: each.steps for name, each in totals.steppers.items()} == steps
    assert sum(steps.values()) > 0
    assert totals.total("advised_s") == 600 * (mode == "advisory")


async def test_the_predicted_saving_is_what_control_then_gets(tmp_path):
    totals, day = {}, day_of((0, 0.7, 0.2), (2000, 0.7001, 0.2))
    for mode in "advisory", "auto":
        bench = town(tmp_path / mode, day)
        bench.restart(mode)
        totals[mode] = Totals((await recorded(bench, 600, tmp_path / mode)).batches()).columns
    saved_kw = totals["advisory"]["head_kw"][-1] - totals["auto"]["head_kw"][-1]
    assert totals["advisory"]["predicted_saved_kw"][-1] == pytest.approx(saved_kw, rel=0.15)
    assert saved_kw > 100


async def test_the_lowest_voltage_is_the_sensors_where_the_model_is_wrong(tmp_path):
    bench = town(tmp_path, day_of((0, 0.8, 0.2)), as_built="Edit Line.hill bus1=a3.2")
    bench.restart("off")
    (batch,) = (await recorded(bench, 30, tmp_path)).batches()
    assert batch.summaries[0].lowest_node == "hill.1"
    assert batch.summaries[0].lowest_pu == pytest.approx(bench.plant.state.v_min_pu, abs=0.002)
