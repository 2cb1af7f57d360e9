"""Runs experiments on a testbed, and reports them."""

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from .experiments import EXPERIMENTS
from .journal import Journal
from .plan import MIN_DURATION, MIN_WARMUP, Plan
from .point import Failure, Point, Sample
from .results import CPU_BOUND, TOO_SHORT, Results, is_too_short
from .tool import printable

# To start and stop a cluster. It only feeds the estimate of the time left.
OVERHEAD_SECONDS = 1


class Testbed(Protocol):
    def machine(self) -> str:
        """One line that describes the hardware."""

    def measure(self, point: Point, prefix: Path) -> Sample:
        """Runs the point once, and leaves PREFIX.hlog and PREFIX.hgrm."""


@dataclass(frozen=True)
class Job:
    experiment: str
    point: Point
    repeat: int

    def seconds(self) -> float:
        return self.point.warmup + self.point.duration + OVERHEAD_SECONDS

    def __str__(self) -> str:
        return f"{self.experiment} {self.point.name} run {self.repeat + 1}"


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"


def interleave(name: str, points: list[Point], repeats: int) -> Iterator[Job]:
    """Every point runs once before any runs again, in turn forwards and backwards.

    So a drift of the machine touches all points alike, and neighbours stay close in time.
    """
    for repeat in range(repeats):
        for point in reversed(points) if repeat % 2 else points:
            yield Job(name, point, repeat)


def measure(jobs: list[Job], testbed: Testbed, journal: Journal, keep_going: bool) -> list[Job]:
    """Runs the jobs that the journal lacks, and returns those that failed."""
    missing = [job for job in jobs if not journal.load(job.experiment, job.point, job.repeat)]
    if len(missing) < len(jobs):
        say(f"resuming: {len(jobs) - len(missing)} of {len(jobs)} runs are in {journal.out}")
    failed, started, planned = [], time.monotonic(), 0.0
    for index, job in enumerate(missing):
        prefix = journal.prefix(job.experiment, job.point, job.repeat)
        prefix.parent.mkdir(parents=True, exist_ok=True)
        try:
            sample = testbed.measure(job.point, prefix)
            journal.save(job.experiment, job.point, job.repeat, sample)
            is_short = is_too_short(job.point, sample)
            outcome = TOO_SHORT if is_short else f"{sample.tx_per_s:,.0f} tx/s"
            if sample.committed:
                outcome += f", p50 {sample.p50:.1f} ms, p99 {sample.p99:.1f} ms"
        except Failure as failure:
            if not keep_going:
                raise Failure(f"{job}: {failure}") from None
            failed.append(job)
            outcome = f"FAILED: {failure}"
        planned += job.seconds()
        left = sum(later.seconds() for later in missing[index + 1 :])
        left *= (time.monotonic() - started) / planned
        say(f"[{index + 1}/{len(missing)}, {clock(left)} left] {job}: {outcome}")
    return failed


def report(name: str, plan: Plan, jobs: list[Job], journal: Journal, fl: Path) -> None:
    """Writes the experiment's tables and charts, and prints its summary."""
    runs = [run for job in jobs if (run := journal.load(name, job.point, job.repeat))]
    if not runs:
        return
    results = Results(fl, journal.out / name, runs)
    results.write_tables()
    experiment = EXPERIMENTS[name](plan)
    parts = [f"## {experiment.title}"]
    if not plan.is_conclusive():
        parts.append(
            f"Draw no conclusion from these figures: runs of under {MIN_DURATION} s, or with under "
            f"{MIN_WARMUP} s of warm-up, show only that everything works."
        )
    parts += experiment.report(results)
    if short := sorted(results.too_short):
        parts.append(f"Left out, as a run was {TOO_SHORT} (raise --duration): {', '.join(short)}.")
    if plan.is_conclusive() and (bound := results.cpu_bound()):
        parts.append(
            f"The machine's cores were the limit, not the protocol (over {CPU_BOUND:.0%} busy), "
            f"at: {', '.join(bound)}."
        )
    shares = ((run.point.name, *share) for run in runs for share in run.sample.shares.items())
    if lossy := sorted({f"{point} ({player})" for point, player, it in shares if it.failed}):
        parts.append(f"Some transactions were never acknowledged at: {', '.join(lossy)}.")
    origin = runs[0].provenance
    parts.append(f"Medians, with ranges in brackets. Commit {origin.commit}, on {origin.machine}.")
    summary = printable("\n\n".join(parts)) + "\n"
    (results.directory / "summary.md").write_text(summary)
    print(summary, flush=True)
