"""What is shown of a real controller while its feeder is switched."""

from tests.processes import scrape
from tests.service.monitor.scenes import switched
from tests.service.reports import served
from vvcd.service.monitor.feeder_map import map_document


def test_switches_are_not_counted_as_devices_to_control():
    reports = switched()[:3]
    assert reports[0].status.summary == "In control of 3 of 3 devices."
    assert reports[1].status.summary == "In control of 1 of 3 devices, with 2 on dead line."


def test_switching_moves_no_bus_but_redraws_the_profile():
    reports = switched()[:3]
    normal, _, transferred = (map_document(report.profile) for report in reports)
    assert normal["buses"] == transferred["buses"]
    assert normal["id"] != transferred["id"]
    for document, feeding in ((normal, "p.1"), (transferred, "o.1")):
        names, parents = document["nodes"]["name"], document["nodes"]["parent"]
        assert names[parents[names.index("q.1")]] == feeding


def test_the_metrics_follow_an_outage_and_a_transfer():
    reports = switched()[:3]
    series = [
        ("vvcd_switch_closed", "spur"),
        ("vvcd_switch_closed", "tie"),
        ("vvcd_switches_moved", "reported"),
        ("vvcd_dead_nodes",),
        ("vvcd_dead_devices",),
    ]
    expected = [1, 0, 0, 0, 0], [0, 0, 1, 6, 2], [0, 1, 2, 0, 0]
    with served(reports[0]) as web:
        for web.report, values in zip(reports, expected, strict=True):
            metrics = scrape(web.port)
            assert [metrics[each] for each in series] == values


def test_a_switch_that_is_only_taken_to_have_closed_again_shows_as_assumed():
    known = [{s.name: s.known for s in each.status.switches} for each in switched()[2:]]
    assert [each["spur"] for each in known] == ["reported", "inferred", "assumed", "model"]
