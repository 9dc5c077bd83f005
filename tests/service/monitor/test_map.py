import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.control.support import make_site
from tests.service.reports import report
from vvcd.service.binding import load_station
from vvcd.service.monitor.feeder_map import map_document
from vvcd.service.monitor.layout import as_diagram, grow_tree

FEEDER = """
New Circuit.c bus1=s basekv=12.47
New Line.a bus1=s bus2=z
New Line.b bus1=z bus2=m
New Line.c bus1=z bus2=b
New Line.d bus1=b bus2=c
New Load.m bus1=m kv=12.47 kw=50
New PVSystem.pv bus1=c kv=12.47 pmpp=50 kva=60
"""
PLACES = "s, 9000, 5000\r\nz 9100 5000\r\nm,9100,5050\r\nb,9200,5000\r\n"


def drawn(folder, text="", places=""):
    (folder / "xy.csv").write_text(places)
    (folder / "f.dss").write_text(FEEDER + text)
    return map_document(report(station=load_station(make_site(folder, folder / "f.dss"))).profile)


def places_of(document):
    return {name: (x, y) for name, x, y in zip(*document["buses"].values(), strict=True)}


@pytest.mark.parametrize("last", ["", "c,0,0\r\n"], ids=["missing", "placeholder"])
def test_buses_sit_at_their_coordinates_or_else_on_their_neighbour(tmp_path, last):
    document = drawn(tmp_path, "BusCoords XY.CSV", PLACES + last)
    assert not document["diagram"]
    expected = {"s": (0, 0), "z": (0.5, 0), "m": (0.5, 0.25), "b": (1, 0), "c": (1, 0)}
    assert places_of(document) == expected


@pytest.mark.parametrize(
    ("text", "places"),
    [("", ""), ("BusCoords gone.csv", ""), ("BusCoords xy.csv", "s,0,0\nz,0,0\nm,east,north\n")],
)
def test_without_usable_coordinates_the_tree_is_laid_out(tmp_path, text, places):
    document = drawn(tmp_path, text, places)
    names = document["buses"]["name"]
    assert document["diagram"]
    assert places_of(document) == {"s": (0, 0), "z": (1, 0), "b": (2, 0), "c": (3, 0), "m": (2, 1)}
    assert {names[a] + names[b] for a, b in document["links"]} == {"sz", "zm", "zb", "bc"}
    assert names[dict(document["devices"])["pv"]] == "c"


@given(st.lists(st.floats(0, 1, exclude_max=True), min_size=1, max_size=60))
def test_no_line_of_a_diagram_crosses_another(shares):
    links = [(int(share * bus), bus) for bus, share in enumerate(shares, 1)]
    xy = as_diagram(grow_tree(len(links) + 1, 0, links, []))
    taken = {tuple(place) for place in xy}
    assert len(taken) == len(xy)
    risers = {}
    for parent, bus in links:
        (column, start), end = xy[parent], xy[bus, 1]
        assert xy[bus, 0] == column + 1
        for row in np.linspace(start, end, int(abs(end - start)) + 1)[1:]:
            assert (column, row) not in taken
            assert risers.setdefault((column, row), parent) == parent
