"""The plant is OpenDSS, on a feeder that differs from its records."""

import json
from contextlib import closing

import pytest

from tests.control.adaptive.support import FEEDERS
from tests.control.support import alarms_of, day_of
from tests.processes import until
from tests.wrong_records import Built
from vvcd.cli.report import report
from vvcd.evidence.calendar import local_calendar
from vvcd.evidence.record import RecordError
from vvcd.service.recording import watch
from vvcd.service.recording.recording import Recording
from vvcd_sim.study.bench import Bench

REGULATOR = """
Edit Line.b2 bus1=b1r
New Transformer.vr buses=[b1 b1r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
New RegControl.vr transformer=vr winding=2 vreg=123 band=2 ptratio=60
CalcVoltageBases
"""


def town(folder, *errors):
    (model := folder / "model.dss").write_text((FEEDERS / "town.dss").read_text() + REGULATOR)
    built = Built(model, seed=1)
    built.edits += errors
    return built


def suspects(built, capsys):
    report(built.site.path, as_json=True)
    return json.loads(capsys.readouterr().out)["suspects"]


def studied(built, capsys):
    built.studied(seed=1, hours=(12, 13), mode="off")
    return suspects(built, capsys)


@pytest.mark.parametrize(
    ("error", "element", "cause"),
    [
        ("Edit Line.hill rmatrix=[2.7] xmatrix=[0.55] units=km", "line.hill", "impedance"),
        ("Edit Line.b1 length=8", "line.b1", "impedance"),
        ("Edit Line.hill bus1=a3.2", "line.hill", "phase"),
        ("Edit Capacitor.ca kvar=0.001", "capacitor.ca", "no_vars"),
        ("New PVSystem.new bus1=a3 kv=12.47 pmpp=1500 kva=1500", "bus.a3", "missing_pv"),
    ],
)
def test_it_names_the_error_and_its_edit_mends_the_model(tmp_path, capsys, error, element, cause):
    built = town(tmp_path, error)
    before = built.model.read_text()
    found = {(each["element"], each["cause"]): each for each in studied(built, capsys)[:3]}
    assert built.model.read_text() == before
    built.model.write_text(f"{before}{found[element, cause]['edit']}\n")
    assert suspects(built, capsys) == []


def test_records_that_are_only_a_little_off_draw_no_suspicion(tmp_path, capsys):
    assert studied(town(tmp_path), capsys) == []


def test_two_errors_are_both_named_with_their_sizes(tmp_path, capsys):
    built = town(tmp_path, f"Edit Transformer.vr wdg=2 kv={12.47 * (1 + 4 * 0.00625)}")
    built.pt_factors.append((built.site.inverter[1], 0.96))
    tap, ratio = sorted(studied(built, capsys), key=lambda each: each["cause"] != "tap_offset")
    assert (tap["element"], ratio["element"]) == ("transformer.vr", "pvsystem.school")
    assert "stands 4 steps above" in tap["text"] and not tap["rivals"]
    assert float(ratio["mend"].split("pt_ratio = ")[1].split()[0]) == pytest.approx(1, abs=0.005)


async def test_the_alarm_names_the_likeliest_suspect(tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "MOST_BUSY", 1e6)
    built = town(tmp_path)
    (plant := tmp_path / "plant.dss").write_text("Redirect model.dss\nEdit Line.hill bus1=a3.2\n")
    bench = Bench(built.site, day_of((0, 0.8, 0.2), (900, 0.85, 0.3)), plant_path=plant)
    with closing(Recording(tmp_path, 2, 1, local_calendar())) as recording:
        for step in range(33):
            events = await bench.step()
            recording.add(bench.cycle.status(), bench.cycle.view, events)
            bench.cycle.suspect(recording.watch.suspects)
            if step == 0:
                until(lambda: _has_readings(recording))
            if step == 20:
                until(lambda: recording.watch.suspects)
    assert "line.hill hangs on a3.2" in alarms_of(bench, "model_mismatch")[0].message
    (notice,) = recording.history.keeper.record.notices()
    assert (notice.kind, notice.subject) == ("model_mismatch", "roof")


def _has_readings(recording):
    try:
        return recording.history.keeper.record.latest(1)
    except RecordError:
        return False
