"""The size of a year's record of 100 devices, and what its report takes.

Two hours of the 123-node feeder with 91 inverters, with a wrong lateral, are studied. Their
intervals are repeated for a year, with off days, so sizes are those of real readings.
"""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.support import measured, table
from tests.support import BIN, SHARED
from tests.wrong_records import MIDNIGHT_S, Built
from vvcd.evidence.interval import Devices, Interval, Readings
from vvcd.evidence.record import Record


def a_year(folder):
    (model := folder / "model.dss").write_text(f'Redirect "{SHARED}/feeders/ieee123-pv.dss"\n')
    built = Built(model, seed=1)
    built.edits.append("Edit Line.l18 bus1=18.2")
    built.studied(seed=1, poll_s=60, hours=(12, 14))
    (batch,) = Record(state_dir := folder / "site.toml.state").batches(with_readings=True)
    shutil.rmtree(state_dir)
    state_dir.mkdir()
    for day in range(365):
        intervals = []
        for number in range(288 * day, 288 * (day + 1)):
            i, at_s = number % len(batch.summaries), MIDNIGHT_S + 300 * number
            summary = batch.summaries[i]._replace(unix_s=at_s, calendar_s=at_s, on_off_days=True)
            summary = summary._replace(mode="off day", control_s=0) if day % 2 else summary
            devices, readings = ([each[i] for each in arrays] for arrays in batch[2:])
            intervals.append(
                Interval(summary, batch.layout, Devices(*devices), Readings(*readings))
            )
        Record(state_dir).write(intervals)


def cost(folder, option, name):
    command = BIN / "vvcd", "report", folder / "site.toml", option, folder / name
    _, processor_s, peak_mb = measured(*command)
    return f"`{option}`", f"{processor_s:.1f}", f"{peak_mb:.0f}"


def costs(folder):
    if not (record := folder / "site.toml.state" / "record.sqlite").exists():
        a_year(folder)
    rows = [cost(folder, "-o", "report.html"), cost(folder, "--csv", "year.csv")]
    size = f"A year's record takes {record.stat().st_size / 1e6:.0f} MB."
    return f"{size}\n\n{table(['`vvcd report`', 'processor time, s', 'memory, MB'], rows)}"


def run():
    with TemporaryDirectory() as scratch:
        return costs(Path(scratch))
