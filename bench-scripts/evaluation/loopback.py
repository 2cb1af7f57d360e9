"""The testbed of one machine: each run is one `fl bench`."""

import subprocess
from dataclasses import replace
from pathlib import Path

from . import cli, flags, reports
from .point import Point, Sample
from .provenance import DESCRIBE_MACHINE
from .tool import parse_report, run_fl

# To start, find the load, drain and check, on a busy machine.
SLACK_SECONDS = 120


class Loopback:
    def __init__(self, fl: Path) -> None:
        self.fl = fl
        # The search for a saturating load is slow, so a point's repeats take the first result.
        self.saturating: dict[str, int | None] = {}

    def machine(self) -> str:
        return subprocess.check_output(["sh", "-c", DESCRIBE_MACHINE], text=True).strip()

    def measure(self, point: Point, prefix: Path) -> Sample:
        time_limit = point.warmup + point.duration + SLACK_SECONDS
        if point.outstanding is None:
            point = replace(point, outstanding=self.saturating.get(point.name))
        arguments = ["bench", *bench_flags(point), "--histogram", str(prefix), "--json"]
        sample = reports.from_bench(parse_report(run_fl(self.fl, arguments, time_limit)), point)
        self.saturating[point.name] = sample.outstanding_used
        return sample


def bench_flags(point: Point) -> list[str]:
    def moment(after_warmup: float) -> str | None:
        return point.victim and f"{point.victim}@{flags.span(after_warmup)}"

    shared = {
        "protocol": point.protocol,
        "players": point.players,
        "delay": f"{point.delay_ms:g}ms" if point.delay_ms else None,
        "loss": f"{point.loss_percent:g}%" if point.loss_percent else None,
        "loss-burst": point.burst if point.burst > 1 else None,
        "rate": point.rate and f"{point.rate:g}mbit",
        "player-rate": [f"{name}={rate:g}mbit" for name, rate in point.player_rates.items()],
        "clients": point.clients and ",".join(point.clients),
        "compare": point.compare,
        "set": [f"{key}={value}" for key, value in point.tuning.items()],
    }
    own = {
        **flags.ledger(point),
        "mode": point.mode,
        "durability": point.durability,
        "no-master": not point.has_master,
        "misbehave": [f"{name}={kind}" for name, kind in point.misbehave.items()],
        "kill": moment(point.kill_at),
        "restart": moment(point.restart_at),
    }
    return flags.spell({**shared, **flags.load(point), **({} if point.protocol == "pbft" else own)})


def main() -> None:
    description = "Reproduces the paper's evaluation on this machine, over an emulated network."
    options = cli.parser(description, "bench-scripts/run --preset short latency loss").parse_args()
    plan = cli.chosen_plan(options)
    jobs = cli.choose_jobs(options, plan, lambda _: None)
    if options.list:
        cli.list_jobs(jobs)
    else:
        fl = cli.find_fl(options.fl)
        cli.evaluate(options, plan, jobs, Loopback(fl), fl)
