"""What a row is run with, and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass

from .cluster import Cluster
from .load import Interval, latency


@dataclass(frozen=True)
class Scale:
    """Times are in seconds."""

    # Of load before an event, and after one that is soon over.
    margin: float
    # For how long a lasting fault or hardship is watched.
    watch: float
    history_bytes: int


FULL = Scale(margin=3, watch=40, history_bytes=450_000_000)
# Shows that everything runs. Its figures mean nothing.
QUICK = Scale(margin=1, watch=8, history_bytes=3_000_000)


@dataclass(frozen=True)
class Outcome:
    """Waits are in milliseconds."""

    longest: float
    median: float
    # The reasons for the ledger's changes of configuration during the run.
    changes: list[str]
    is_met: bool
    note: str = ""

    def count(self, *phrases: str) -> int:
        return sum(any(phrase in change for phrase in phrases) for change in self.changes)

    def suspensions(self) -> int:
        return self.count("was suspended")

    def share_changes(self) -> int:
        return self.count("of its share", "full share")


Run = Callable[[Cluster, Scale], Outcome]


@dataclass(frozen=True)
class Row:
    name: str
    event: str
    wanted: str
    run: Run


def changes(cluster: Cluster) -> list[str]:
    return [change["reason"] for change in cluster.status()["changes"]]


def observed(cluster: Cluster, intervals: list[Interval], earlier_changes: int = 0) -> Outcome:
    """For the row to judge."""
    waits = latency(cluster, intervals)
    return Outcome(waits["max"], waits["p50"], changes(cluster)[earlier_changes:], is_met=False)
