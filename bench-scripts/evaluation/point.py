"""What one run is asked to do, and what it measured."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

TRANSACTION_BYTES = 512


class Failure(Exception):
    """Ends the program with status 1."""


class Misuse(Exception):
    """Ends the program with status 2."""


@dataclass(frozen=True)
class Point:
    """The settings of one run. Durations are in seconds, and rates in Mbit/s."""

    name: str
    duration: float
    warmup: float
    protocol: str = "fairledger"
    players: int = 4
    mode: str = "direct"
    commit: str = "two-round"
    durability: str = "memory"
    delta: float = 2
    quota: int | None = None
    has_master: bool = True
    # Lines of cluster.toml's [tuning] table.
    tuning: dict[str, int | str] = field(default_factory=dict)
    misbehave: dict[str, str] = field(default_factory=dict)

    delay_ms: float = 0
    loss_percent: float = 0
    burst: int = 1
    rate: float | None = None
    player_rates: dict[str, float] = field(default_factory=dict)

    # The players that get a client, or else all of them.
    clients: list[str] | None = None
    # For each client. With neither this nor `tx_rate`, the load saturates.
    outstanding: int | None = None
    # For all clients together.
    tx_rate: int | None = None

    # This player is killed and restarted, at times counted from the end of the warm-up.
    victim: str | None = None
    kill_at: float = 0
    restart_at: float = 0

    # "floor" or "disk": a limit of the machine, for `fl bench` to measure in the same run.
    compare: str | None = None

    def names(self) -> list[str]:
        return [f"p{index}" for index in range(self.players)]

    def loaded(self) -> list[str]:
        return self.clients or self.names()


@dataclass(frozen=True)
class Share:
    """What one player's client saw."""

    tx_per_s: float
    p50: float
    p99: float
    failed: int = 0


@dataclass(frozen=True)
class Sample:
    """One run's figures. Latencies are in milliseconds."""

    tx_per_s: float
    committed: int = 0
    failed: int = 0
    mean: float = 0
    stddev: float = 0
    p50: float = 0
    p99: float = 0
    max: float = 0
    shares: dict[str, Share] = field(default_factory=dict)
    # Pairs of seconds and transactions a second.
    timeline: list[list[float]] = field(default_factory=list)
    # The number of the last configuration: 0 if nobody was suspended or slowed.
    configuration: int | None = None
    peak_memory_mb: float | None = None
    # The part of all cores that the run used, when it had one machine.
    cpu: float | None = None
    # The closed loop's load, which may have been searched for.
    outstanding_used: int | None = None
    # What the limit that the point compares with allows.
    limit_tx_per_s: float | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Sample":
        shares = {name: Share(**share) for name, share in fields["shares"].items()}
        return Sample(**{**fields, "shares": shares})


Metric = Callable[[Sample], float]


def link_limit(players: int, rate: float) -> float:
    """The transactions a second that one player can send to all the others."""
    return rate * 1e6 / (8 * TRANSACTION_BYTES * max(players - 1, 1))
