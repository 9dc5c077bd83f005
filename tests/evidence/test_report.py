import csv
import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.evidence.made_up import LAYOUT, START_S, interval
from vvcd.cli.report import report
from vvcd.cli.savings import savings
from vvcd.errors import InputError, VvcdError
from vvcd.evidence.interval import Notice
from vvcd.evidence.record import Record

ODD = '=1+1,"<b>é'
SITE = f"""
format = 1
name = "<i>east"
feeder = "gone.dss"
[[inverter]]
name = "roof"
owner = '{ODD}'
"""


@pytest.fixture
def site(tmp_path):
    (path := tmp_path / "site.toml").write_text(SITE, encoding="utf-8")
    (tmp_path / "site.toml.state").mkdir()
    return path


def keep(site, intervals, notices=()):
    Record(site.with_name("site.toml.state")).write(intervals, notices=notices)


def figures(site, capsys, **options):
    report(site, as_json=True, **options)
    return json.loads(capsys.readouterr().out)


def test_it_adds_up_by_day_place_device_and_owner(site, capsys):
    low = {"outside_s": 120, "outside": '{"end":[120,0.94],"mid":[30,0.949]}', "lowest_pu": 0.94}
    intervals = [interval(i) for i in range(288)] + [interval(576, curtailed_kwh=2.5, **low)]
    alarm = Notice(START_S, START_S, "device_down", "roof", "<script>")
    keep(site, intervals, [alarm, alarm, alarm._replace(kind="order", subject="ann")])
    found = figures(site, capsys, page=(page := site.with_name("page.html")))
    days = [(day["date"], day["steps"], day["outside_s"]) for day in found["days"]]
    assert days == [("2024-10-04", 288, 0), ("2024-10-06", 1, 120)]
    assert [(it["bus"], it["outside_s"]) for it in found["places"][:2]] == [
        ("end", 120),
        ("mid", 30),
    ]
    assert found["curtailment"] == [{"owner": ODD, "kwh": 2.5, "inverters": ["roof"]}]
    assert found["steppers"][0]["most_in_a_day"] == 288
    control, voltage, _, _, attention = found["summary"]
    assert "in control for 50% of" in control and "50% not running" in control
    assert "99.86%" in voltage and "120 s, longest at bus end" in voltage
    assert attention.startswith("2 alarms and 1 operator order. The model was not checked")
    assert not any(tag in page.read_text() for tag in ("<script", "<i>", "<b>", "src=", 'href="h'))
    since = datetime.fromtimestamp(START_S + 86_400, UTC).isoformat()
    assert figures(site, capsys, since=since)["alarms"] == []


def test_advice_is_marked_as_a_prediction(site, capsys):
    advice = {"advised_s": 300, "predicted_saved_kw": 20, "predicted_loss_saved_kw": -2}
    keep(site, [interval(i, mode="advisory", control_s=0, **advice) for i in range(12)])
    control, _, saving, *_ = figures(site, capsys)["summary"]
    assert control == "vvcd advised for 1 h, and moved nothing."
    assert saving.startswith("Predicted, not measured") and "by 20 kWh (2.0%)" in saving
    assert "2 kWh more loss" in saving


def test_the_saving_is_of_the_load_before_pv_and_the_csv_gives_the_same(site, capsys):
    random, intervals = np.random.default_rng(1), []
    for day in range(30):
        on, pv_kw, level = day % 2, random.uniform(0, 800), random.normal(1000, 3)
        values = {"mode": "auto" if on else "off day", "on_off_days": day > 1, "pv_kw": pv_kw}
        values |= {"mean_pu": 1 - 0.025 * on + random.normal(0, 1e-4), "reduction": day == 9}
        head_kw = level * (1 - 0.02 * on - 0.1 * (day == 9)) - pv_kw
        intervals += [interval(288 * day + 12 * h, head_kw=head_kw, **values) for h in range(24)]
    keep(site, intervals)
    saving = figures(site, capsys, csv=(path := site.with_name("out.csv")))["saving"]
    assert 1.5 < saving["low"] < 2 < saving["high"] < 2.5
    assert (saving["days_on"], saving["days_off"]) == (13, 14)
    assert saving["cvr_low"] < 0.8 < saving["cvr_high"]
    savings(path, as_json=True)
    assert json.loads(capsys.readouterr().out)["percent"] == pytest.approx(saving["percent"], 0.01)


def test_the_csv_keeps_text_as_text_through_a_change_of_the_site(site):
    renamed = replace(LAYOUT, steppers=(ODD,))
    keep(site, [interval(0, lowest_node="-1e5.1"), interval(1, renamed, head_kw=-2e6)])
    report(site, csv=(path := site.with_name("out.csv")))
    with path.open(encoding="utf-8-sig", newline="") as file:
        first, second = csv.DictReader(file)
    assert not any(name[0] in "=+-@" for name in first)
    assert (first["time"], first["lowest_at"]) == ("2024-10-04 00:00:00", "node -1e5.1")
    assert [row[f"position.{ODD}"] for row in (first, second)] == ["", "3"]
    assert (first["read.roof.pu1"], first["model.roof.pu1"]) == ("1.0123", "1.0143")
    assert (first["model.head.kw1"], second["head_kw"]) == ("507.2", "-2000000")


def test_what_it_cannot_do_is_said_and_nothing_is_overwritten(site):
    with pytest.raises(VvcdError, match="no record yet"):
        report(site, as_json=True)
    keep(site, [interval(0)])
    with pytest.raises(VvcdError, match="nothing of that time"):
        report(site, since="1h", as_json=True)
    with pytest.raises(InputError, match="already uses"):
        report(site, csv=(record := site.with_name("site.toml.state") / "record.sqlite"))
    record.write_bytes(record.read_bytes()[:20_000])
    with pytest.raises(VvcdError, match="damaged"):
        report(site, as_json=True)
