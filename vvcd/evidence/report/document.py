"""All the report's figures, as plain values. They are its JSON, and the page is made from them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from math import exp, isnan, log
from typing import Any

import numpy as np

from vvcd.control.budget import DAY_S
from vvcd.evidence import savings
from vvcd.evidence.interval import MODES, Notice
from vvcd.evidence.report.totals import Totals, moment
from vvcd.evidence.suspects.findings import Finding
from vvcd.site import Site

Document = dict[str, Any]
MOST_ODDS = 10**6


def document(
    site: Site,
    totals: Totals,
    notices: Sequence[Notice],
    findings: Sequence[Finding],
    mends: Sequence[Document],
) -> Document:
    columns, saving = totals.columns, totals.saving()
    start_s, end_s = columns["calendar_s"].min(), (columns["calendar_s"] + columns["seconds"]).max()
    lowest, highest = np.fmin.reduce(columns["lowest_pu"]), np.fmax.reduce(columns["highest_pu"])
    return {
        "site": site.name,
        "from": _time(start_s),
        "to": _time(end_s),
        "span_s": round(max(end_s - start_s, totals.total("seconds"))),
        "speed": float(columns["speed"].max()),
        "mode_s": {mode: round(totals.total("seconds", mode)) for mode in MODES},
        **{key: round(totals.total(key)) for key in ("control_s", "seen_s", "outside_s")},
        "outside_in_auto_s": round(totals.total("outside_s", "auto")),
        "lowest_pu": _known(lowest),
        "highest_pu": _known(highest),
        "load_kwh": round(totals.energy_kwh("head_kw") + totals.energy_kwh("pv_kw"), 1),
        "pv_kwh": round(totals.energy_kwh("pv_kw"), 1),
        "curtailed_kwh": round(totals.total("curtailed_kwh"), 1),
        "saving": saving and asdict(saving) | {"summary": savings.describe(saving)},
        "prediction": _prediction(totals),
        "suspects": [_suspect(each) | mend for each, mend in zip(findings, mends, strict=True)],
        "days": _days(totals),
        "places": sorted(
            ({"bus": bus, **asdict(place)} for bus, place in totals.places.items()),
            key=lambda it: (-it["outside_s"], -max(it["highest_pu"] - 1, 1 - it["lowest_pu"])),
        ),
        "steppers": _steppers(totals),
        "curtailment": _owners(site, totals),
        "alarms": _alarms([each for each in notices if each.kind != "order"]),
        "orders": [
            {"time": _time(each.calendar_s), "by": each.subject, "message": each.message}
            for each in notices[::-1]
            if each.kind == "order"
        ],
    }


def _time(calendar_s: float) -> str:
    return f"{moment(calendar_s):%Y-%m-%d %H:%M}"


def _known(value: float) -> float | None:
    return None if isnan(value) else round(float(value), 4)


def _prediction(totals: Totals) -> Document | None:
    """For the time in which vvcd only advised."""
    columns = totals.columns
    if not (advised_s := totals.total("advised_s")):
        return None
    share = columns["advised_s"] / np.maximum(columns["seen_s"], 1)
    load_kwh = sum(totals.energy_kwh(key, "advised_s") for key in ("head_kw", "pv_kw"))
    saved_kwh = totals.energy_kwh("predicted_saved_kw", "advised_s")
    return {
        "advised_s": round(advised_s),
        "saved_kwh": round(saved_kwh, 1),
        "percent": round(100 * saved_kwh / load_kwh, 2) if load_kwh > 0 else None,
        "loss_saved_kwh": round(totals.energy_kwh("predicted_loss_saved_kw", "advised_s"), 1),
        "loss_kwh": round(totals.energy_kwh("loss_kw", "advised_s"), 1),
        "outside_s": round(totals.total("advised_outside_s")),
        "actual_outside_s": round(float(columns["outside_s"] @ share)),
        "steps": sum(each.advised_steps for each in totals.steppers.values()),
        "actual_steps": round(float(columns["steps"] @ (columns["advised_s"] > 0))),
        "mean_kvar": round(totals.energy_kwh("advised_kvar", "advised_s") * 3600 / advised_s),
    }


def _suspect(finding: Finding) -> Document:
    """`chance` is its share among its rivals, were one of them wrong."""
    odds = round(exp(min(finding.log_odds, log(MOST_ODDS))), 1)
    return finding.suspect._asdict() | {"chance": round(finding.chance, 3), "odds": odds}


def _days(totals: Totals) -> list[Document]:
    bins = totals.binned(DAY_S)
    return [
        {
            "date": f"{moment(start_s):%Y-%m-%d}",
            **{key: round(bins[key][i]) for key in ("control_s", "seen_s", "outside_s", "steps")},
            "off_day": bool(bins["off day"][i]),
            "lowest_pu": _known(bins["lowest_pu"][i]),
            "highest_pu": _known(bins["highest_pu"][i]),
            "curtailed_kwh": round(float(bins["curtailed_kwh"][i]), 1),
        }
        for i, start_s in enumerate(bins["start_s"].tolist())
    ]


def _steppers(totals: Totals) -> list[Document]:
    return [
        {
            "name": name,
            "steps": each.steps,
            "ordered_steps": each.ordered_steps,
            "most_in_a_day": max(each.by_day.values(), default=0),
            "advised_steps": each.advised_steps if each.advised_s else None,
            "advised_above": round(each.advised_above / each.advised_s, 2)
            if each.advised_s
            else None,
        }
        for name, each in totals.steppers.items()
    ]


def _owners(site: Site, totals: Totals) -> list[Document]:
    owner_of = {entry.name: entry.owner for entry in site.inverter}
    owners: dict[str, dict[str, float]] = defaultdict(dict)
    for name, kwh in totals.curtailed_kwh.items():
        if round(kwh, 1) > 0:
            owners[owner_of.get(name) or name][name] = kwh
    rows: list[Document] = [
        {"owner": owner, "kwh": round(sum(each.values()), 2), "inverters": list(each)}
        for owner, each in owners.items()
    ]
    return sorted(rows, key=lambda row: -row["kwh"])


def _alarms(notices: Sequence[Notice]) -> list[Document]:
    """One row for each kind and subject, the commonest first."""
    alike: dict[tuple[str, str], list[Notice]] = defaultdict(list)
    for notice in notices:
        alike[notice.kind, notice.subject].append(notice)
    return [
        {"kind": kind, "subject": subject, "count": len(each)}
        | {"last": _time(each[-1].calendar_s), "message": each[-1].message}
        for (kind, subject), each in sorted(alike.items(), key=lambda item: -len(item[1]))
    ]
