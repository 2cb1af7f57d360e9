"""The command line of bench-scripts/failover, and its tables."""

import argparse
import json
import shutil
import time
from dataclasses import asdict
from fnmatch import fnmatchcase
from pathlib import Path

from .. import cli
from ..loopback import Loopback
from ..point import Failure, Misuse
from ..provenance import commit
from ..results import Spread, cell, table
from ..session import say
from ..tool import printable
from . import faults, hardships
from .cluster import Cluster
from .outcome import FULL, QUICK, Outcome, Row, Scale

TABLES = {"One player fails": faults.ROWS, "No false alarms": hardships.ROWS}
ROWS = [row for rows in TABLES.values() for row in rows]
HEADING = [
    *("Row", "Event", "Longest wait, ms", "Median, ms", "Suspensions", "Changes of share"),
    *("Seen in the worst run", "Wanted", "Met"),
]


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Fails one player of a real ledger, and shows what the others' clients see.",
        epilog="Example: bench-scripts/failover 'kill-*' pause --repeats 5",
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="a row's name, or a glob (default: all)")
    add("--quick", action="store_true", help="short runs that show only that everything works")
    add("--repeats", type=cli.count, default=1, help="runs of each row (default: 1)")
    add("--out", type=Path, metavar="DIR", default=Path("results/failover"), help="for the logs")
    add("--fl", type=Path, metavar="PATH", help="the binary (default: build it with cargo)")
    add("--list", action="store_true", help="print the rows; run none")
    return parser


def choose(globs: list[str]) -> list[Row]:
    for glob in globs:
        if not any(fnmatchcase(row.name, glob) for row in ROWS):
            raise Misuse(f"{glob!r} is not one of the rows: {', '.join(it.name for it in ROWS)}")
    return [row for row in ROWS if any(fnmatchcase(row.name, glob) for glob in globs or ["*"])]


def measure(row: Row, scale: Scale, fl: Path, logs: Path) -> Outcome:
    shutil.rmtree(logs, ignore_errors=True)
    logs.mkdir(parents=True)
    with Cluster(fl, logs) as cluster:
        outcome = row.run(cluster, scale)
    (logs / "outcome.json").write_text(json.dumps(asdict(outcome), indent=1) + "\n")
    return outcome


def cells(row: Row, runs: list[Outcome], is_conclusive: bool) -> list[str]:
    worst = max(runs, key=lambda run: (not run.is_met, run.longest))
    figures = [(it.longest, it.median, it.suspensions(), it.share_changes()) for it in runs]
    spreads = [cell(Spread.of(column), ",.0f") for column in zip(*figures, strict=True)]
    met = f"{sum(run.is_met for run in runs)} of {len(runs)}" if is_conclusive else "not judged"
    return [f"`{row.name}`", row.event, *spreads, worst.note, row.wanted, met]


def summary(outcomes: dict[str, list[Outcome]], is_conclusive: bool) -> list[str]:
    parts = []
    for title, rows in TABLES.items():
        if lines := [
            cells(it, outcomes[it.name], is_conclusive) for it in rows if it.name in outcomes
        ]:
            parts += [f"## {title}", table(HEADING, lines)]
    return parts


def main() -> None:
    options = parser().parse_args()
    rows = choose(options.rows)
    if options.list:
        print("\n".join(f"{row.name:20}{row.event}" for row in rows))
        return
    fl, scale = cli.find_fl(options.fl), QUICK if options.quick else FULL
    outcomes: dict[str, list[Outcome]] = {}
    failed = []
    for repeat in range(1, options.repeats + 1):
        for row in rows:
            name, started = f"{row.name}-run{repeat}", time.monotonic()
            try:
                outcome = measure(row, scale, fl, options.out.resolve() / name)
                outcomes.setdefault(row.name, []).append(outcome)
                result = f"longest wait {outcome.longest:.0f} ms"
            except Failure as failure:
                failed.append(name)
                result = f"FAILED: {failure}"
            say(f"{name}, in {time.monotonic() - started:.0f} s: {result}")
    origin = f"Medians, with ranges in brackets. Commit {commit()}, on {Loopback(fl).machine()}."
    text = printable("\n\n".join([*summary(outcomes, not options.quick), origin])) + "\n"
    (options.out / "summary.md").write_text(text)
    print(text, flush=True)
    if failed:
        raise Failure(f"these runs failed, and {options.out} has their logs: {', '.join(failed)}")
