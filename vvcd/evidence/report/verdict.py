"""The report's first five lines, for a reader who reads no more."""

from vvcd.control.budget import DAY_S
from vvcd.evidence.report.document import Document
from vvcd.pages.words import counted, duration


def verdict(report: Document) -> list[str]:
    return [line(report) for line in (_control, _voltage, _saving, _wear, _attention)]


def span(seconds: float) -> str:
    if seconds >= 3 * DAY_S:
        return counted(round(seconds / DAY_S), "day")
    return duration(seconds)


def percent(part: float, whole: float) -> str:
    """It says 100% only of all, and 0% only of none."""
    share = min(100 * part / whole, 100) if whole else 0
    if share in (0, 100):
        return f"{share:.0f}%"
    return f"{min(max(share, 0.01), 99.99):.{0 if 1 <= share <= 99 else 2}f}%"


def _control(report: Document) -> str:
    whole_s, mode_s = report["span_s"], report["mode_s"]
    others = {
        "advising only": mode_s["advisory"],
        "on planned off days": mode_s["off day"],
        "switched off": mode_s["off"],
        "in auto with no device held": mode_s["auto"] - report["control_s"],
        "not in control": mode_s["unknown"],
        "not running": whole_s - sum(mode_s.values()),
    }
    rest = [f"{percent(s, whole_s)} {what}" for what, s in others.items() if s >= 0.01 * whole_s]
    if not mode_s["auto"] and mode_s["advisory"]:
        return f"vvcd advised for {span(mode_s['advisory'])}, and moved nothing."
    text = f"vvcd was in control for {percent(report['control_s'], whole_s)} of {span(whole_s)}"
    return f"{text}{'; ' * bool(rest)}{', '.join(rest)}."


def _voltage(report: Document) -> str:
    seen_s, outside_s = report["seen_s"], report["outside_s"]
    if not seen_s:
        return "It never saw the feeder, so nothing is known of the voltages."
    unseen = report["span_s"] - seen_s >= 0.01 * report["span_s"]
    text = f"Every voltage was in band for {percent(seen_s - outside_s, seen_s)} of the time"
    text += f" that vvcd saw the feeder ({span(seen_s)})" * unseen
    if not outside_s:
        return f"{text}, between {report['lowest_pu']:.3f} and {report['highest_pu']:.3f} pu."
    worst = next((place for place in report["places"] if place["outside_s"]), None)
    where = f", longest at bus {worst['bus']}" if worst else ""
    return f"{text}. Some were out for {duration(outside_s)}{where}."


def _saving(report: Document) -> str:
    saving, guess = report["saving"], report["prediction"]
    if saving and (saving["percent"] is not None or not guess):
        return str(saving["summary"])
    if not guess:
        return "The saving has not been measured. Set on_off_days to measure it."
    kwh, loss_kwh = guess["saved_kwh"], guess["loss_saved_kwh"]
    share = "" if guess["percent"] is None else f" ({abs(guess['percent']):.1f}%)"
    text = (
        f"Predicted, not measured: in {span(guess['advised_s'])} of advice, control would have "
        f"{'cut' if kwh >= 0 else 'raised'} the energy drawn by {abs(kwh):,.0f} kWh{share}, with "
        f"{abs(loss_kwh):,.0f} kWh {'less' if loss_kwh >= 0 else 'more'} loss"
    )
    if guess["outside_s"] or guess["actual_outside_s"]:
        would, was = (duration(guess[key]) for key in ("outside_s", "actual_outside_s"))
        text += f", and {would} out of band against {was}"
    return f"{text}. {saving['summary']}" if saving else f"{text}."


def _wear(report: Document) -> str:
    steps, ordered = (
        sum(it[key] for it in report["steppers"]) for key in ("steps", "ordered_steps")
    )
    text = f"Taps and capacitors took {counted(steps, 'step')}"
    text += f", {ordered:,} of them on vvcd's pulse" * bool(steps)
    curtailed = "No solar energy was curtailed."
    if kwh := report["curtailed_kwh"]:
        share = percent(kwh, kwh + report["pv_kwh"])
        curtailed = (
            f"About {kwh:,.{int(kwh < 10)}f} kWh of solar energy was curtailed, {share} of it."
        )
    return f"{text}. {curtailed}" if report["steppers"] else curtailed


def _attention(report: Document) -> str:
    alarms, suspects = sum(each["count"] for each in report["alarms"]), report["suspects"]
    text = f"{counted(alarms, 'alarm')} and {counted(len(report['orders']), 'operator order')}."
    if not suspects:
        return f"{text} {report['not_searched'] or 'No record of the feeder looks wrong.'}"
    first = suspects[0]
    rivals = " or ".join(first["rivals"])
    text += f" A record is probably wrong: {first['text']}"
    return text + f" An error in {rivals} would fit too." * bool(rivals)
