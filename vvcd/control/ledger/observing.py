"""Bringing a device's record up to date with what its controls show."""

from math import inf

from vvcd.control.ledger.record import Adoption, Record, is_made_of
from vvcd.controls import ADOPT_S, SET_VOLTAGE, TIMER_SLACK_S, Controls, function_of
from vvcd.values import InverterReading

MOST_FAILED_CURVES = 3  # in a row, without its saying so, count as a refusal
NO_CURVES_S = 6 * 3600  # an inverter that refuses a curve gets none for this long
REFUSED = f"it refused a curve, and gets none for {NO_CURVES_S // 3600} hours from then"
RENEWALS = 3  # in each lease, so that two in a row may be lost
RETRY_S = 60  # from the second command in a row that fails
CURVE = "curve.value"


def observe(
    record: Record, controls: Controls, now_s: float, lease_s: float, claims: bool, rival: bool
) -> None:
    """Only with `claims` is what vvcd's marks show made a row. `rival` is that one is known."""
    before = record.controls if record.is_fresh else None
    record.controls, record.seen_s, record.is_fresh = controls, now_s, True
    _follow_adoption(record, before, controls, now_s)
    if record.adoption and record.adoption.asked is None:
        return  # whose curve it is shows only once it is live
    if record.unlisted is not None:
        record.claim(controls.from_older_journal(record.unlisted))
    elif not record.to_check and _is_anothers(record, before, controls, now_s, lease_s, rival):
        return
    elif record.to_check or record.contested or (claims and not rival):
        record.claim()
    record.unlisted, record.to_check = None, False
    if unexplained := record.unexplained():
        record.cede(unexplained)


def _is_anothers(
    record: Record,
    before: Controls | None,
    controls: Controls,
    now_s: float,
    lease_s: float,
    rival: bool,
) -> bool:
    """It is under a lease of another vvcd's. One that has run half way down has been abandoned."""
    if now_s < record.doubt_until_s:
        return False
    unexplained, left_before_s = record.unexplained(), before.left_s if before else {}
    renewed = controls.left_s.get("hold", 0) > left_before_s.get("hold", inf) + TIMER_SLACK_S
    signed = controls.signed and CURVE in unexplained and not record.adoption
    overwritten = rival and any(function_of(s) in controls.marked for s in unexplained)
    record.contested |= bool(record.rows and (renewed or signed or overwritten))
    left_s = [controls.left_s.get(function, 0) for function in record.unknown()]
    until_s = now_s + max(left_s, default=0) - lease_s / 2
    record.rival_renews |= now_s < record.rival_until_s < until_s - lease_s / RENEWALS / 2
    record.rival_until_s = until_s
    if is_anothers := now_s < record.rival_until_s:
        record.leases.clear()
    return is_anothers


def _follow_adoption(
    record: Record, before: Controls | None, controls: Controls, now_s: float
) -> None:
    live = record.shown(CURVE)
    if not (adoption := record.adoption):
        if controls.adopting and not (before and before.adopting):
            record.adoption = Adoption(None, live, now_s + ADOPT_S)
        return
    record.adoption = adoption = adoption._replace(stale=adoption.stale and controls.refused)
    refused = controls.refused and not adoption.stale
    ended = live != adoption.before or (adoption.asked is None and not controls.adopting)
    if not (ended or refused or now_s >= adoption.until_s):
        return
    record.adoption = None
    if adoption.asked is None or not (row := record.rows.get(CURVE)):
        return
    if adoption.asked == row.found:
        record.retry_s = None if live == row.found else now_s + RETRY_S
        return
    if record.unexplained() == [CURVE]:  # the owner would have written a slot too
        record.accept([CURVE])
    if ended and live and is_made_of(live, (adoption.asked, row.found)):
        record.failed_curves = 0
        record.leases.pop("vars", None)
        if now_s >= record.doubt_until_s:
            record.confirm(CURVE)
    else:
        count_failed_curve(record, controls.refused, now_s)
        record.leases.pop("curve", None)


def count_failed_curve(record: Record, refused: bool, now_s: float) -> None:
    record.failed_curves = 0 if refused else record.failed_curves + 1
    if refused or record.failed_curves >= MOST_FAILED_CURVES:
        record.no_curves_until_s = now_s + NO_CURVES_S


def take_stock(record: Record, now_s: float, lease_s: float) -> None:
    """Drop the leases that have ended and the rows that are as found, and sum up the rest."""
    for function, renewed_s in list(record.leases.items()):
        lapsed = record.until_s < inf and now_s >= renewed_s + lease_s
        adopting = function == "curve" and record.adoption
        if lapsed or (record.is_fresh and not (adopting or record.obeys(function))):
            del record.leases[function]
    if record.is_fresh and now_s >= record.doubt_until_s and not record.adoption:
        _drop_rows_as_found(record)
    record.renew_at_s = {
        function: -inf if _has_lost_its_timer(record, function) else renewed_s + lease_s / RENEWALS
        for function, renewed_s in record.leases.items()
    }
    record.is_untidy = bool(record.leftovers(record.leases, now_s))
    record.state = _describe(record, now_s)
    record.settled_until_s = _settled_until_s(record, now_s)
    if (controls := record.controls) and SET_VOLTAGE in controls.shown:
        ends_s = record.seen_s + controls.left_s.get("set_voltage", inf) - TIMER_SLACK_S
        record.set_voltage = controls.set_voltage(record.view(), lapsed=now_s >= ends_s)


def _settled_until_s(record: Record, now_s: float) -> float:
    if record.is_untidy or now_s < record.no_curves_until_s:
        return -inf
    ends_s = [end_s for end_s in (record.until_s, record.doubt_until_s) if end_s > -inf]
    return min([*record.renew_at_s.values(), *(ends_s if record.rows else ())], default=inf)


def _drop_rows_as_found(record: Record) -> None:
    """While a mode is displaced, the other switches stay listed to show if the owner picks one."""
    busy = {*record.leases, *(function_of(s) for s in record.rows if record.differs(s))}
    displaced = any(map(record.is_displaced, record.rows))
    record.rows = {
        setting: row
        for setting, row in record.rows.items()
        if function_of(setting) in busy or (displaced and setting.endswith(".on"))
    }


def _has_lost_its_timer(record: Record, function: str) -> bool:
    """As in a reboot that keeps a curve."""
    row = record.rows.get(timer := f"{function}.timer")
    if not (row and record.controls and record.is_fresh) or function in record.untimed:
        return False
    return function not in record.controls.left_s or record.shown(timer) not in row.ours


def _describe(record: Record, now_s: float) -> InverterReading | None:
    if not (state := record.controls and record.controls.describe(record.view())):
        return None
    refused = now_s < record.no_curves_until_s
    return state._replace(
        held=record.is_held or record.reads_held,
        adopting=bool(record.adoption and "curve" in record.leases),
        curve_refused=refused,
        why_no_curves=REFUSED if refused else state.why_no_curves,
        mode_stays_off=bool(record.leases) and any(map(record.is_displaced, record.rows)),
    )
