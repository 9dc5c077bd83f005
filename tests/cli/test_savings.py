import json

import pytest
from typer.testing import CliRunner

from tests.evidence.test_savings import trial
from vvcd.cli.main import app
from vvcd.errors import InputError


def written(form="{0:%Y-%m-%d %H:%M},{1:.3f},{2:.0f}", header="time,load_kw,on", every=1, days=20):
    rows = zip(*(column[::every].tolist() for column in trial(days)), strict=True)
    return "\n".join([header, *(form.format(*row) for row in rows)])


@pytest.fixture
def savings(tmp_path):
    def run(text):
        (path := tmp_path / "trial.csv").write_text(text)
        done = CliRunner().invoke(app, ["savings", str(path), "--json"], catch_exceptions=False)
        assert done.exit_code == 0
        return json.loads(done.stdout.splitlines()[-1])

    return run


@pytest.mark.parametrize(
    "text",
    [
        written(),
        written("{0:%m/%d/%Y},{1:.3f},{2:.0f}", every=24),
        written("{0:%d.%m.%Y};{0:%H:%M};{1:.3f};{2:.0f}", "Datum;Zeit;Load (kW);ON"),
        written("{0:%Y-%m-%d %H:%M}\t{1:,.0f}\t{2:.0f}", "Trial\ntime\tload_kw\ton"),
        written("{0:%Y-%m-%dT%H:%M}-05:00,{1:.3f},is {2:.0f}")
        .replace("is 1", "TRUE")
        .replace("is 0", "Off"),
        written() + "\n2024-01-03 02:30,I/O Timeout,0\n2024-01-04 02:30,-9999,1",
    ],
    ids=["plain", "daily", "dates apart", "thousands", "words", "missing"],
)
def test_the_same_saving_however_it_is_saved(savings, text):
    found = savings(text)
    assert [found[key] for key in ("low", "percent", "high")] == pytest.approx([2] * 3, abs=0.03)


def test_too_few_days_are_an_answer_and_no_error(savings):
    found = savings(written(days=4))
    assert (found["percent"], found["more_days"]) == (None, 10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", 'no table.*"time,load_kw,on"'),
        (written(header="time,MW,on"), 'no "load_kw" column.*"MW"'),
        (written() + "\n2024-02-01 00:00,1.5,2", ':482: "on" is 2'),
        (written("{0:%Y-%m-%d %H:%M},-{1},{2}"), ":2: .*negative.*plus the PV's"),
        (written("{0:%H:%M},{1},{2}"), "not every row has a date"),
    ],
    ids=["empty", "no load", "no state", "net load", "no dates"],
)
def test_bad_input_is_named(savings, text, message):
    with pytest.raises(InputError, match=message):
        savings(text)
