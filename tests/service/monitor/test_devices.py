"""The status and the metrics, of a real controller's devices."""

import re

from tests.processes import scrape
from tests.service.monitor.scenes import operated
from tests.service.reports import served
from vvcd.control.safety.step_record import StepRecord
from vvcd.values import StepperReading


def test_steps_on_own_control_are_counted_apart_from_the_budget_and_outlive_a_restart():
    scenes = operated()
    moves = [abs(after - before) for before, after in zip(*scenes.plant_moves, strict=True)]
    for scene in (scenes.own_steps, scenes.orders):
        assert [device.own_steps_last_day for device in scene.status.devices[:5]] == moves
    assert {d.moved_by for d in scenes.own_steps.status.devices[:4]} == {"own_control"}
    with served(scenes.own_steps) as web:
        metrics = scrape(web.port)
    assert metrics["vvcd_own_steps_total", "vra"] == moves[1] > 0
    assert metrics["vvcd_own_steps_taken", "vra", "day"] == moves[1]
    assert metrics["vvcd_steps_used", "vra", "day"] == 0


def test_a_counter_adds_steps_there_and_back_but_not_its_lag_nor_its_jumps():
    record, totals = StepRecord(), []
    for position, counter in (0, 10), (1, 10), (1, 11), (1, 13), (2, 5000), (0, None):
        record.note(StepperReading(position, (), counter, True, True, True, False), 0, False, 30)
        totals.append(record.own_total)
    assert totals == [0, 1, 1, 3, 4, 6]


def test_one_alarm_counts_the_inverters_that_are_out_of_curves():
    scenes = operated()
    for scene, text in (
        (scenes.control, "^vvcd cannot steer 8 of 8 .* 8 on their last curve, and 0 on their own"),
        (scenes.orders, "^vvcd cannot steer 8 of 8 .* 0 on their last curve, and 8 on their own"),
        (scenes.off_day, "^Earlier: "),
    ):
        (alarm,) = scene.status.alarms
        assert alarm.kind == "curves_spent" and re.search(text, alarm.message)
    assert "In control of 5 of 13 devices, with 8 out of curves." in scenes.control.status.summary
    with served(scenes.control) as web:
        assert scrape(web.port)["vvcd_inverters_out_of_curves",] == 8


def test_a_decision_words_a_change_apart_from_a_range():
    message = next(e.message for e in operated().advice.latest if "curves" in e.data)
    assert re.search(r"saw between .* from 0 to [+-]\d+ kvar; expects between ", message)
