"""The command lines that the scripts of bench-scripts and emulab/drive share."""

import argparse
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NoReturn

from . import session
from .experiments import EXPERIMENTS, PAPER
from .journal import Journal
from .plan import PRESETS, Plan
from .point import Failure, Misuse, Point
from .provenance import REPOSITORY, Provenance
from .session import Job, Testbed, say

UNITS = {"ms": 0.001, "s": 1.0, "m": 60.0}


def seconds(text: str) -> float:
    number = text.rstrip("ms")
    try:
        value = float(number) * UNITS[text[len(number) :]]
    except (ValueError, KeyError):
        value = -1
    if not 0 <= value <= 86400:
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 500ms or 10s")
    return value


def count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 1000):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 1 to 1000")
    return int(text)


def parser(description: str, example: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, epilog=f"Example: {example}")
    add = parser.add_argument
    add(
        "experiments",
        nargs="*",
        metavar="EXPERIMENT",
        help=f"any of {', '.join(EXPERIMENTS)} (default: all but speed and adversaries)",
    )
    add("--preset", choices=PRESETS, default="full", help="how thorough to be (default: full)")
    add("--duration", type=seconds, help="of one run, after its warm-up")
    add("--warmup", type=seconds, help="of one run")
    add("--repeats", type=count, help="runs of each point")
    add("--only", action="append", metavar="GLOB", help="run just the points with such a name")
    add("--out", type=Path, metavar="DIR", help="default: results/PRESET; a second run resumes")
    add("--fl", type=Path, metavar="PATH", help="the binary (default: build it with cargo)")
    add("--keep-going", action="store_true", help="go on after a run fails")
    add("--list", action="store_true", help="print the points and the time they take; run none")
    return parser


def parse_rows(description: str | None, fl_help: str, rows: Collection[str]) -> argparse.Namespace:
    """The command line of a script that prints a line of figures for each of its `rows`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("fl", type=Path, help=fl_help)
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(rows)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.rows) - set(rows):
        parser.error(f"there is no row {min(unknown)}")
    return arguments


def chosen_plan(options: argparse.Namespace) -> Plan:
    plan = PRESETS[options.preset]
    if options.duration is not None:
        if options.duration < 0.1:
            raise Misuse("--duration must be at least 100ms")
        plan = replace(plan, duration=options.duration)
    if options.warmup is not None:
        plan = replace(plan, warmup=options.warmup)
    if options.repeats:
        plan = replace(plan, repeats=options.repeats, speed_repeats=options.repeats)
    return plan


def choose_jobs(
    options: argparse.Namespace, plan: Plan, obstacle: Callable[[Point], str | None]
) -> list[Job]:
    jobs: list[Job] = []
    for name in dict.fromkeys(options.experiments or PAPER):
        if name not in EXPERIMENTS:
            raise Misuse(f"{name!r} is not one of the experiments: {', '.join(EXPERIMENTS)}")
        points = []
        for point in EXPERIMENTS[name](plan).points():
            if not any(fnmatchcase(point.name, glob) for glob in options.only or ["*"]):
                continue
            if reason := obstacle(point):
                say(f"skipping {name} {point.name}: {reason}")
            else:
                points.append(point)
        repeats = plan.speed_repeats if name == "speed" else plan.repeats
        jobs += session.interleave(name, points, repeats)
    if not jobs:
        raise Misuse("no point is left to run: --list shows their names")
    return jobs


def list_jobs(jobs: list[Job]) -> None:
    for job in jobs:
        if job.repeat == 0:
            print(job.experiment, job.point.name)
    print(f"{len(jobs)} runs, about {session.clock(sum(job.seconds() for job in jobs))} minutes")


def find_fl(given: Path | None) -> Path:
    if given is None:
        build = ["cargo", "build", "--release", "--bin", "fl"]
        if subprocess.run(build, cwd=REPOSITORY, check=False).returncode != 0:
            raise Failure("cargo could not build fl")
        given = REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "release/fl"
    if not (given.is_file() and os.access(given, os.X_OK)):
        raise Misuse(f"{given} is not a program: give --fl the path of the fl binary")
    return given.resolve()


def evaluate(
    options: argparse.Namespace, plan: Plan, jobs: list[Job], testbed: Testbed, fl: Path
) -> None:
    out = (options.out or Path("results") / options.preset).resolve()
    journal = Journal(out, Provenance.of(fl, testbed.machine()))
    failed = session.measure(jobs, testbed, journal, options.keep_going)
    for name in dict.fromkeys(job.experiment for job in jobs):
        own = [job for job in jobs if job.experiment == name]
        session.report(name, plan, own, journal, fl)
    say(f"the results are in {out}")
    if failed:
        names = "; ".join(map(str, failed))
        raise Failure(f"these runs failed, and the same command tries them again: {names}")


def main(body: Callable[[], None], can_resume: bool = True) -> NoReturn:
    """Runs a program, and turns what ends it into a message and an exit status."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    try:
        body()
    except KeyboardInterrupt:
        say("interrupted: the same command resumes" if can_resume else "interrupted")
        sys.exit(1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Misuse, Failure, OSError) as error:
        say(f"{Path(sys.argv[0]).name}: {error}")
        sys.exit(2 if isinstance(error, Misuse) else 1)
    sys.exit(0)
