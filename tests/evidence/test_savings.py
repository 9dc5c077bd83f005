import numpy as np
import pytest

from vvcd.evidence.savings import describe, measure

SCHEDULES = {
    "alternate": lambda day: day % 2,
    "two and two": lambda day: day // 2 % 2,
    "weeks": lambda day: day // 7 % 2,
    "mostly weekends": lambda day: (day % 7 >= 5) ^ (day % 5 == 0),
}


def trial(days, schedule="alternate", rough=0.0, seed=0, switch_hour=0):
    """Hourly load with an evening peak, low weekends and drift. Control takes 2% off it."""
    rng = np.random.default_rng(seed)
    day, hour = np.divmod(np.arange(24 * days), 24)
    level = rough * (rng.normal(size=days).cumsum() + rng.normal(size=days))
    load_kw = 4000 * np.exp(level[day] + 0.003 * day) * np.where(day % 7 >= 5, 0.8, 1)
    load_kw *= np.where((hour >= 17) & (hour < 21), 2, 1)
    on = SCHEDULES.get(schedule, schedule)(day).astype(float)
    times = np.datetime64("2024-01-01T00", "s") + 3600 * (24 * day + hour + switch_hour)
    return times, load_kw * (1 - 0.02 * on), on


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("switch_hour", [0, 9])
def test_weekends_drift_and_the_hour_of_switching_do_not_move_the_saving(schedule, switch_hour):
    saving = measure(*trial(30, schedule, switch_hour=switch_hour))
    assert (saving.low, saving.percent, saving.high) == pytest.approx((2, 2, 2), abs=0.001)
    assert (saving.days_on + saving.days_off, saving.more_days) == (30, 0)


@pytest.mark.parametrize("schedule", ["alternate", "weeks"])
def test_the_interval_covers_the_truth_and_is_no_wider_than_the_errors_need(schedule):
    savings = [measure(*trial(42, schedule, 0.01, seed)) for seed in range(100)]
    assert sum(s.low <= 2 <= s.high for s in savings) >= 90
    spread = np.std([s.percent for s in savings])
    assert np.median([s.high - s.percent for s in savings]) < 3 * spread


def test_days_that_lack_their_peak_are_no_saving_and_part_days_do_not_count():
    times, load_kw, on = trial(20)
    load_kw[(np.arange(len(on)) % 24 // 3 == 6) & (on == 1)] = np.nan
    on[:12] = np.nan
    saving = measure(times[::-1], load_kw[::-1], on[::-1])
    assert saving.percent == pytest.approx(2, abs=0.001)
    assert (saving.days_on, saving.days_off) == (10, 9)


def test_a_holiday_and_a_load_transfer_are_set_aside():
    times, load_kw, on = trial(56, rough=0.002)
    load_kw[24 * 9 : 24 * 10] *= 0.7
    load_kw[24 * 30 :] *= 1.4
    saving = measure(times, load_kw, on)
    assert saving.unusual == 2 and saving.low < 2 < saving.high
    assert saving.percent == pytest.approx(2, abs=0.2)


def test_heat_that_falls_on_days_with_control_is_corrected_for():
    times, load_kw, on = trial(28)
    temperature = 20 + 2 * on + np.random.default_rng(0).normal(size=28).repeat(24)
    load_kw *= np.exp(0.01 * temperature)
    assert measure(times, load_kw, on).percent < 1
    assert measure(times, load_kw, on, temperature).percent == pytest.approx(2, abs=0.001)


def test_the_cvr_factor_needs_a_voltage_that_changed():
    times, load_kw, on = trial(56, rough=0.002)
    v_pu = 1.02 + np.random.default_rng(1).normal(0, 0.003, len(on))
    assert "no CVR factor" in describe(measure(times, load_kw, on, v_pu=v_pu))
    v_pu[:72] = np.nan
    saving = measure(times, load_kw, on, v_pu=v_pu * (1 - 0.025 * on))
    assert 0.65 < saving.cvr_low < 0.8 < saving.cvr_high < 0.95
    assert saving.voltage_percent == pytest.approx(2.5, abs=0.05)


@pytest.mark.parametrize(
    ("days", "schedule", "more"),
    [
        (0, "alternate", 14),
        (5, "alternate", 9),
        (60, lambda day: day >= 30, 2),
        (60, lambda day: day >= 0, 3),
        (63, lambda day: day % 7 % 2, 2),
    ],
)
def test_too_few_days_or_switches_give_the_days_still_needed(days, schedule, more):
    saving = measure(*trial(days, schedule, 0.01))
    assert (saving.percent, saving.low, saving.high, saving.more_days) == (None, None, None, more)
    assert f"{more} more days" in describe(saving)
