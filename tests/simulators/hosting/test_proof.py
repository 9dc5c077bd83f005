"""Capacities that can be worked out by hand, on a few minutes of a day."""

from math import inf

from hypothesis import given
from hypothesis import strategies as st

from tests.simulators.hosting.support import LIMITS, question_of, site_of
from tests.simulators.plant.test_plant import day_of
from vvcd_sim.hosting.hours import Hours
from vvcd_sim.hosting.proof import Start, prove
from vvcd_sim.hosting.search import largest
from vvcd_sim.hosting.stress import Measure
from vvcd_sim.hosting.words import comparison

SUNNY = day_of((0, 1, 1))
# A lateral of its own, which is below the band and overloaded from the start.
POOR = """New Line.poor bus1=near bus2=poor linecode=wire length=1 normamps=10
New Load.poor bus1=poor kv=10 kw=2000 kvar=0 vminpu=0.5"""


def answer_of(site, guess_kw, strategy="local", day=SUNNY, seconds=120, **options):
    question, _ = question_of(site, day, **options)
    hours = Hours(0, seconds)
    return prove(question, Start(strategy, hours, hours, seconds / 3600, guess_kw, 1))


@given(st.floats(0, 2e4), st.floats(0, 1e5), st.sampled_from([0.02, 0.05, 1]))
def test_the_search_closes_on_any_answer_from_any_guess(true_kw, guess, resolution):
    tried = []
    low, high = largest(lambda kw: tried.append(kw) or kw <= true_kw, guess, 1, 1e4, resolution)
    assert low <= true_kw < high
    assert low in (0, *tried) and high in (inf, *tried)
    assert (low, high) == (1e4, inf) or high - low <= max(resolution * low, 1)
    assert len(set(tried)) == len(tried) <= 20


def test_a_voltage_limits_it_and_faults_that_were_there_before_do_not(tmp_path):
    answer = answer_of(site_of(tmp_path, POOR), 1050)
    assert (answer.kw, answer.fails_kw) == (1050, 1090)
    assert answer.limit.startswith("voltage at far.")
    assert answer.scores[0]["violation_s"] == 120 and answer.scores[0]["worst_loading_pct"] > 100
    assert "already leaves its band under local" in comparison([answer])[0]


def test_a_rating_limits_it_behind_a_worse_overload(tmp_path):
    """20 A at 10 kV and 1.017 pu are 352 kW."""
    answer = answer_of(site_of(tmp_path, POOR + "\nEdit Line.main normamps=20"), 345)
    assert answer.kw <= 352 < answer.fails_kw
    assert answer.limit == "rating of line.main"


def test_making_a_violation_worse_counts_when_the_pv_there_is_scaled(tmp_path):
    """1,272 kW hold it at 1.06 pu, and 169 kW more add 0.0075 pu."""
    text = """New PVSystem.roof bus1=far kv=10 pmpp=636 kva=636
    New Generator.farm bus1=far kv=10 kw=636 kva=636 pf=1"""
    site = site_of(tmp_path, text, inverter=[{"name": "farm", "element": "generator.farm"}])
    answer = answer_of(site, 166, bus=None)
    assert answer.kw <= 169 < answer.fails_kw
    assert "against 0.0099 pu without" in answer.breach.reason


def test_tap_wear_limits_it(tmp_path):
    text = """New Transformer.reg buses=[far beyond] kvs=[10 10] kvas=[9000 9000] xhl=0.01
    New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=48.113 delay=0"""
    clouds = day_of(*((time_s, 1, time_s // 30 % 2) for time_s in range(0, 120, 10)))
    answer = answer_of(site_of(tmp_path, text), 165, day=clouds, added_steps=0)
    assert answer.kw <= 170 < answer.fails_kw  # half of the bandwidth is 0.0083 pu
    assert answer.limit == "tap wear on reg"


def test_watts_lost_limit_an_inverter_with_no_room_for_its_vars(tmp_path):
    """It loses 1% at 14% vars. The default curve asks for those at 1.039 pu, which is 823 kW."""
    answer = answer_of(site_of(tmp_path), 810, "volt-var", kva_ratio=1)
    assert answer.kw <= 823 < answer.fails_kw
    assert answer.limit == "watts lost"


def test_no_limit_may_bind_and_no_room_may_be_left(tmp_path):
    site = site_of(tmp_path, "New PVSystem.roof bus1=far kv=10 pmpp=1300 kva=1300")
    unbounded = answer_of(site, 500, bus="near", most_kw=500)
    assert (unbounded.kw, unbounded.limit) == (500, "none")
    full = answer_of(site, 1, added_pu=0)
    assert (full.kw, full.fails_kw, full.breach.kind) == (0, 1, "voltage")
    assert not comparison([answer_of(site_of(tmp_path), 500, most_kw=500)])


def test_vvcd_controls_the_new_plant_whatever_names_are_taken(tmp_path, monkeypatch):
    """Left alone, 1,300 kW would reach 1.06 pu."""
    monkeypatch.setattr("vvcd_sim.study.run.WARM_UP_S", 100)
    text = "Edit Line.main r1=5 x1=5 r0=5 x0=5\nNew PVSystem.new_plant bus1=near kv=10 enabled=no"
    meter = {"name": "New_Plant_2", "element": "line.head", "profile": "eastron-sdm630", "port": 1}
    site = site_of(tmp_path, text, meter=[meter])
    assert answer_of(site, 1300, "adaptive", most_kw=1300).kw == 1300


def test_short_spells_at_many_nodes_add_up():
    stress = {Measure("above_s", "a.1"): 40, Measure("below_s", "b.1"): 50}
    assert LIMITS.breach(stress, {}, 0) is None
    breach = LIMITS.breach(stress | {Measure("outside_s"): 90}, {}, 0)
    assert breach.limit == "voltage at b.1"
