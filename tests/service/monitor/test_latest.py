from contextlib import closing

from vvcd.service.events import Entry
from vvcd.service.journal import Journal
from vvcd.service.monitor.latest import LATEST_EVENTS, Latest
from vvcd.values import Event


def test_no_flood_pushes_out_a_tap_move_and_nor_does_a_restart():
    events = [
        Event("decision", "ltc moves", {"targets": {"ltc": 1}}),
        Event("decision", "ltc is set", {"targets": {}, "set_voltages": {"ltc": 120}}),
        *[Event("decision", "advice", {"targets": {"ltc": 2}, "advice": True})] * 40,
        Event("decision", "vr moves", {"targets": {"vr": 1}}),
        *[Event("decision", "vars", {"targets": {}}), Event("command", "curves")] * 100,
    ]
    running, restarted = Latest(), Latest()
    running.add(Entry(0, event.kind, event.message, event.data) for event in events)
    with closing(Journal(None)) as journal:
        journal.record(events)
        restarted.recall(journal)
    advice, routine = ["advice"] * (LATEST_EVENTS - 1), ["vars"] * LATEST_EVENTS
    for latest in (running, restarted):
        messages = [entry.message for entry in latest.entries]
        assert messages == ["ltc is set", *advice, "vr moves", *routine]
