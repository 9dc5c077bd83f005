"""Measure the figures again, and write each between its marks in the docs.

python -m tests.benchmarks [NAME ...]
"""

import re
import sys
import time
import traceback
from importlib import import_module

from tests.support import ROOT, SHARED
from vvcd.cli.launch import collect_less_often, use_one_thread

FIGURES = {
    "six_days": "days.six_days",
    "each_day": "days.each_day",
    "other_days": "days.other_days",
    "larger_feeders": "days.larger_feeders",
    "unmendable": "days.unmendable",
    "table_one": "paper.table_one",
    "pruned_search": "paper.pruned_search",
    "paper_days": "paper_days.run",
    "decisions": "speed.decisions",
    "beside_release": "release.run",
    "keeping_up": "speed.keeping_up",
    "powerflow": "powerflow.run",
    "polling": "polling.run",
    "memory": "memory.run",
    "picture": "picture.run",
    "page_picture": "page.picture",
    "page_speed": "page.speed",
    "size": "size.run",
    "study_speed": "study_speed.run",
    "shares": "shares.run",
    "switching_times": "switching.times",
    "switching_transfers": "switching.transfers",
    "switching_mistakes": "switching.mistakes",
    "yard": "yard.run",
    "by_set_voltage": "yard.by_set_voltage",
    "towns": "yard.towns",
    "drawn": "drawn.run",
    "harm": "harm.run",
    "hosting": "hosting.run",
    "faults": "faults.run",
    "savings": "savings.run",
    "suspects": "suspects.run",
    "report": "report.run",
}


def measure(name):
    started_s = time.monotonic()
    module, function = FIGURES[name].split(".")
    text = getattr(import_module(f"tests.benchmarks.{module}"), function)().strip()
    print(f"{name} ({time.monotonic() - started_s:.0f} s)\n\n{text}\n", flush=True)
    return text


def write_in_docs(name, text):
    marks = re.compile(f"(?s)<!-- {name} -->.*?<!-- /{name} -->")
    block = f"<!-- {name} -->\n{text}\n<!-- /{name} -->"
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        if len(parts := marks.split(page.read_text())) > 1:
            page.write_text(block.join(parts))


def main(names):
    if unknown := set(names) - set(FIGURES):
        sys.exit(f"No figure {', '.join(unknown)}. Choose from {', '.join(FIGURES)}.")
    if not (SHARED / "tools" / "referee.py").exists():
        sys.exit(f"The benchmarks need the shared feeders and days at {SHARED}: set VVCD_SHARED.")
    use_one_thread()
    collect_less_often()
    failed = []
    for name in names or FIGURES:
        try:
            write_in_docs(name, measure(name))
        except Exception:  # the others still run, as they share studies that take minutes
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"Not measured: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
