"""The business case, from scores that are given and from a plain study."""

import pytest

from tests.simulators.plant.test_plant import SMALL, day_of
from tests.simulators.study.test_head_and_loading import LINE, study_of
from tests.simulators.study.test_study import study
from vvcd.cli.init import write_site
from vvcd_sim.study.business import business_case, business_sentences

LOCAL = {
    "strategy": "local",
    "import_kwh": -100,
    "load_kwh": 950,
    "loss_kwh": 50,
    "peak_kw": 500,
    "head_power_factor": 0.9,
    "worst_loading_pct": None,
    "tap_steps": 30,
    "capacitor_switches": 0,
    "violation_s": 60,
}


def test_the_saving_is_a_share_of_what_was_used_even_on_a_feeder_that_exports():
    ours = LOCAL | {"strategy": "adaptive", "import_kwh": -120, "tap_steps": 4}
    case = business_case([LOCAL, ours])["local"]
    assert (case["energy_saved_kwh"], case["energy_saved_pct"]) == (20, 2)
    assert (case["tap_steps_saved"], case["loading_saved_pct"], case["worse"]) == (26, None, [])
    ((figures, worse),) = business_sentences([ours, LOCAL])
    assert "vvcd (adaptive) saved 20.0 kWh (2.00%" in figures and not worse
    assert business_case([LOCAL]) == business_case([ours]) == {}


def test_it_says_where_vvcd_is_worse():
    ours = LOCAL | {"strategy": "adaptive", "import_kwh": -90, "head_power_factor": 0.8}
    ((figures, worse),) = business_sentences([ours | {"tap_steps": 31, "peak_kw": 400}, LOCAL])
    assert "drew 10.0 kWh more (1.00% of the load and loss) and took 1 tap step more" in figures
    assert worse == "vvcd was worse than local in: energy, tap steps, the head's power factor."


def test_the_power_factor_holds_whichever_way_the_power_flows(tmp_path):
    """The load draws 300 kW and 400 kvar. In full sun the feeder sends 300 kW back."""
    text = LINE + "linecode=thin\nNew PVSystem.farm bus1=far kv=10 pmpp=600 kva=600"
    done = study_of(tmp_path, text, day_of((0, 1, 0), (10, 1, 1)), duration_s=20)
    assert (done.summary["import_kwh"], done.summary["head_power_factor"]) == (0, 0.6)


@pytest.fixture
def options(tmp_path):
    (feeder := tmp_path / "small.dss").write_text(SMALL)
    (day := tmp_path / "day.csv").write_text("time,load,pv\n2024-06-01 00:00,0.8,0.5\n")
    site = write_site(feeder, tmp_path)
    site.write_text(site.read_text().replace("poll_s = 10", "poll_s = 120"))
    return site, "--day", day, "--hours=0.1"


def test_a_plain_study_states_it_and_says_which_columns_are_vvcd(options):
    text = study(*options).stdout
    assert " ".join(text.split()).startswith("vvcd no vvcd no vvcd adaptive volt-var local")
    assert text.count("Against ") == 2
