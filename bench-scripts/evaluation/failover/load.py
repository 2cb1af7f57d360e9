"""One player's client, and the waits that it saw."""

import re
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from ..flags import span, spell
from ..point import TRANSACTION_BYTES, Failure
from ..tool import parse_report, run_fl
from .cluster import POLL_PERIOD, TIME_LIMIT, Cluster

LIGHT_TX_RATE = 200
# Four batches of the default quota.
SATURATING = 4096
INTERVAL = 0.25
# In milliseconds: twice the default patience. No change of configuration should take as long.
SLOW_WAIT = 500
# In seconds. After this long without a slow wait, the next is a relapse.
CALM = 5


@dataclass(frozen=True)
class Interval:
    """A line of an .hlog: the acknowledgements that came before `end`, by the wall clock."""

    end: float
    longest: float
    line: str


def read_intervals(log: str) -> list[Interval]:
    began = re.search(r"^#\[StartTime: ([0-9.]+)", log, re.MULTILINE)
    lines = [line for line in log.splitlines() if line[:1].isdigit()]
    if not (began and lines):
        raise Failure("a client had nothing acknowledged")
    fields = [[float(field) for field in line.split(",")[:3]] for line in lines]
    return [
        Interval(float(began[1]) + start + length, longest, line)
        for (start, length, longest), line in zip(fields, lines, strict=True)
    ]


def recovery(intervals: list[Interval], since: float) -> tuple[float | None, int]:
    """When waits were normal again, or None if never; and in how many intervals they relapsed."""
    normal_at, is_settled, relapses = since, False, 0
    for interval in intervals:
        if interval.longest <= SLOW_WAIT:
            is_settled = is_settled or interval.end - normal_at >= CALM
        elif is_settled:
            relapses += 1
        else:
            normal_at = interval.end
    return normal_at if is_settled else None, relapses


class Load:
    """A light open loop, or a saturating closed one. It runs until `stop`."""

    def __init__(self, cluster: Cluster, player: str, saturate: bool = False) -> None:
        self.cluster = cluster
        self.player = player
        self.name = f"{player}-client"
        self.prefix = cluster.logs / self.name
        settings = {
            "tx-rate": None if saturate else LIGHT_TX_RATE,
            "outstanding": SATURATING if saturate else None,
            "size": TRANSACTION_BYTES,
            "warmup": "0s",
            "duration": span(2 * TIME_LIMIT),
            "timeout": span(TIME_LIMIT),
            "interval": span(INTERVAL),
            "histogram": self.prefix,
        }
        client = ["client", *cluster.config, "--player", player]
        cluster.spawn(self.name, [*client, "load", *spell(settings)])

    def stop(self) -> list[Interval]:
        # A wait shows only once it is over, so the load must not end within one.
        self.cluster.append(self.player)
        time.sleep(POLL_PERIOD)
        self.cluster.check_running()
        self.cluster.end(self.name, signal.SIGINT)
        return read_intervals(Path(f"{self.prefix}.hlog").read_text())


def latency(cluster: Cluster, intervals: list[Interval]) -> dict[str, float]:
    """The percentiles of these intervals together, in milliseconds."""
    if not intervals:
        raise Failure("nothing was acknowledged in the time measured")
    part = cluster.root / "part.hlog"
    part.write_text("".join(f"{interval.line}\n" for interval in intervals))
    merged = run_fl(cluster.fl, ["plot", "--merge", cluster.root / "merged", part])
    return dict(parse_report(merged)["latency_ms"])
