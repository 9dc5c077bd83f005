"""The plant's wiring, the screen and the hard hours."""

import numpy as np
import pytest

from tests.simulators.hosting.support import question_of, site_of
from tests.simulators.plant.test_plant import day_of
from vvcd.errors import InputError
from vvcd.service.binding import load_station
from vvcd_sim.hosting.connection import Buses
from vvcd_sim.hosting.growth import NewPlant, grown_site
from vvcd_sim.hosting.survey import Survey
from vvcd_sim.plant.plant import open_plant

VARIED = """
New Line.spur bus1=far.2 bus2=spur.2 phases=1 r1=1 x1=1
New Line.pair bus1=far.1.3 bus2=pair.1.3 phases=2 r1=1 x1=1
New Transformer.pole phases=1 windings=3 buses=[far.1 home.1.0 home.0.2] kvs=[5.774 0.12 0.12]
New Transformer.pad buses=[far mill] conns=[delta delta] kvs=[10 0.48]
New Transformer.wye buses=[far shop.1.2.3.4] conns=[delta wye] kvs=[10 0.48]
New Reactor.earth bus1=shop.4 phases=1 r=5 x=0
New Line.cut bus1=far bus2=island linecode=wire
Open Line.cut 1
"""


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    site = site_of(tmp_path_factory.mktemp("varied"), VARIED)
    return site, Buses(load_station(site).feeder)


@pytest.mark.parametrize(
    ("bus", "properties"),
    [
        ("FAR", "bus1=far.1.2.3 phases=3 conn=wye kv=10"),
        ("far.3", "bus1=far.3 phases=1 conn=wye kv=5.7735"),
        ("spur", "bus1=spur.2 phases=1 conn=wye kv=5.7735"),
        ("pair", "bus1=pair.1.3 phases=2 conn=wye kv=10"),
        ("home", "bus1=home.1.2 phases=1 conn=wye kv=0.24018"),
        ("mill", "bus1=mill.1.2.3 phases=3 conn=delta kv=0.48"),
        ("mill.1.2", "bus1=mill.1.2 phases=1 conn=wye kv=0.48"),
        ("shop", "bus1=shop.1.2.3.4 phases=3 conn=wye kv=0.48"),
    ],
)
def test_the_plant_is_wired_as_its_bus_is_and_the_screen_agrees(varied, tmp_path, bus, properties):
    site, buses = varied
    connection = buses.connect(bus)
    assert connection.properties == properties
    growth = NewPlant.at(connection, 1.1, site, open_plant(site.resolve(site.feeder), site, []))
    feeder = load_station(grown_site(site, growth, 10, tmp_path)).feeder
    volts, legs = feeder.settled_volts, feeder.legs
    drawn = np.conj(legs.power_kva * ~legs.is_load / (legs.incidence @ volts)) @ legs.incidence
    assert 10 * connection.current(volts) == pytest.approx(-drawn, abs=0.01)


@pytest.mark.parametrize(
    ("bus", "message"),
    [
        ("farr", 'Did you mean "far"?'),
        ("island", "no source reaches it"),
        ("source", "the source's bus"),
        ("spur.1", 'its phases are "spur.2"'),
        ("mill.1", "has no neutral"),
    ],
)
def test_a_bus_that_can_take_no_plant_is_refused(varied, bus, message):
    with pytest.raises(InputError, match=message):
        varied[1].connect(bus)


def test_the_map_has_the_live_primary_buses(varied):
    assert varied[1].primary() == ["near", "far", "spur", "pair"]


def survey_of(site, *rows):
    question, station = question_of(site, day_of(*((3600 * hour, *row) for hour, *row in rows)))
    return Survey(question, station, {"lamp": 1})


def test_the_screen_comes_near_the_hand_figure_and_the_hard_hours_are_the_sunny_ones(tmp_path):
    survey = survey_of(site_of(tmp_path), (11, 1, 0), (12, 1, 1), (13, 1, 0))
    start = survey.start("shi-baran", whole_day=False)
    assert start.screened_kw == pytest.approx(1050, rel=0.05)
    assert start.hours.words == "11:00 to 13:15"
    assert start.full_hours == pytest.approx(1)
    dull = survey_of(site_of(tmp_path), (6, 1, 0), (6.1, 1, 0.1), (11, 1, 0.1), (12, 1, 1))
    assert [dull.start(s, False).hours.start_s / 3600 for s in ("adaptive", "shi-baran")] == [
        6,
        10.75,
    ]
    assert survey.start("local", False).hours == survey.start("adaptive", True).hours == (0, 86_400)


def test_weak_sun_on_a_light_load_is_a_hard_hour_too(tmp_path):
    """The line takes 866 kW back: 4,330 kW of panels at dawn, and 4,866 kW at noon."""
    text = """Edit Line.main length=0.001 normamps=50
    New Load.town bus1=far kv=10 kw=4000 pf=1"""
    rows = (5.9, 0, 0), (6, 0, 0.2), (6.4, 0, 0.2), (6.5, 0, 0), (11, 1, 0), (12, 1, 1), (13, 1, 0)
    start = survey_of(site_of(tmp_path, text), *rows).start("shi-baran", whole_day=False)
    assert start.screened_kw == pytest.approx(4330, rel=0.01)
    assert start.hours.words == "05:30 to 13:15"


def test_a_day_with_no_sun_and_a_feeder_with_no_pv_to_scale_are_refused(tmp_path):
    with pytest.raises(InputError, match="the sun never shines"):
        survey_of(site_of(tmp_path), (0, 1, 0))
    with pytest.raises(InputError, match="no PV to scale"):
        question_of(site_of(tmp_path), None, bus=None)
