"""Retention, joining at the tip, the cost of fetching history, and what a load needs."""

import json
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .cli import parse_rows
from .failover.cluster import POLL_PERIOD, Cluster
from .failover.load import SATURATING
from .flags import span, spell
from .point import TRANSACTION_BYTES, Failure
from .tool import parse_report

MIB = 1 << 20
RETAINED_MIB = 256
RETENTION_ROUNDS = 7
JOINER = "p3"

Figures = dict[str, float]


@dataclass(frozen=True)
class Scale:
    fl: Path
    # The seconds of each measured load.
    duration: float
    # The transactions that stand for a million.
    million: int


@contextmanager
def ledger(scale: Scale, *flags: str, level: int | None = None) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory() as logs, Cluster(scale.fl, Path(logs)) as cluster:
        cluster.create(players=4, level=level)
        for player in cluster.players:
            cluster.start(player, *flags)
        cluster.start_the_rest()
        yield cluster


def load(
    cluster: Cluster,
    duration: float,
    tx_rate: int | None = None,
    watch: Callable[[], None] = lambda: None,
) -> float:
    """Loads every player, calls `watch` meanwhile, and returns the transactions a second.

    `tx_rate` is that of all players together. Without it the load saturates them.
    """
    count = len(cluster.players)

    def load_one(index: int) -> str:
        amount = {"tx-rate": (tx_rate + index) // count} if tx_rate else {"outstanding": SATURATING}
        settings = spell({**amount, "size": TRANSACTION_BYTES, "duration": span(duration)})
        return cluster.run("client", "--player", f"p{index}", "load", "--json", *settings)

    with ThreadPoolExecutor(count) as pool:
        loads = [pool.submit(load_one, index) for index in range(count)]
        while wait(loads, POLL_PERIOD).not_done:
            watch()
    return sum(float(parse_report(it.result())["tx_per_s"]) for it in loads)


def size_of(directory: Path) -> int:
    total = 0
    for file in directory.iterdir():
        with suppress(FileNotFoundError):
            total += file.stat().st_size
    return total


def retention(scale: Scale) -> Figures:
    """Two ledgers take turns under short loads, since the machine's speed drifts."""
    sizes, rates = [0], []
    with ledger(scale) as whole, ledger(scale, f"--retain={RETAINED_MIB}MiB") as pruned:
        data = [pruned.root / "data" / player for player in pruned.players]
        turn = scale.duration / 4
        # Until it has begun to prune.
        load(pruned, 2 * turn)
        for _ in range(RETENTION_ROUNDS):
            bounded = load(pruned, turn, watch=lambda: sizes.extend(map(size_of, data)))
            rates.append((load(whole, turn), bounded))
        horizon = pruned.player("p0")["horizon"]
    slowdowns = [1 - bounded / unbounded for unbounded, bounded in rates]
    return {
        "tx_per_s": median(unbounded for unbounded, _ in rates),
        "tx_per_s_pruning": median(bounded for _, bounded in rates),
        "slowdown": median(slowdowns),
        "least_slowdown": min(slowdowns),
        "most_slowdown": max(slowdowns),
        "largest_directory_mib": max(sizes) / MIB,
        "horizon": horizon,
    }


@contextmanager
def narrow_ledger(scale: Scale, transactions: int) -> Iterator[Cluster]:
    """Filled at full speed, and then restarted on links of 50 Mbit/s."""
    with ledger(scale) as cluster:
        piece = min(transactions, 250_000)
        for _ in range(transactions // piece):
            cluster.append("p0", TRANSACTION_BYTES, piece)
        for name in cluster.auditors + cluster.players:
            cluster.end(name, signal.SIGINT)
        cluster.emulate({"rate": "50mbit"})
        cluster.start_the_rest()
        yield cluster


def replace_disk(cluster: Cluster) -> float:
    """Returns the seconds from the new disk's start to its first receipt."""
    cluster.kill(JOINER)
    shutil.rmtree(cluster.root / "data" / JOINER)
    cluster.run("rejoin", "--name", JOINER)
    start = time.monotonic()
    cluster.start(JOINER)
    cluster.append(JOINER)
    return time.monotonic() - start


def join(scale: Scale, millions: int) -> Figures:
    transactions = millions * scale.million
    with narrow_ledger(scale, transactions) as cluster:
        return {"transactions": transactions, "seconds_to_first_receipt": replace_disk(cluster)}


def backfill(scale: Scale) -> Figures:
    with narrow_ledger(scale, scale.million) as cluster:
        before = load(cluster, scale.duration)
        replace_disk(cluster)
        first = cluster.player(JOINER)["horizon"]
        during = load(cluster, scale.duration)
        last = cluster.player(JOINER)["horizon"]
    return {
        "tx_per_s": before,
        "tx_per_s_fetching": during,
        "slowdown": 1 - during / before,
        "transactions_fetched": first - last,
        "transactions_left": last,
    }


def sizing(scale: Scale, tx_rate: int | None, level: int | None = None) -> Figures:
    with ledger(scale, "--metrics=127.0.0.1:0", level=level) as cluster:
        data = cluster.root / "data" / "p0"
        size, sent = size_of(data), cluster.metrics("p0")["sent_bytes_total"]
        memory: list[float] = []
        tx_per_s = load(
            cluster,
            scale.duration,
            tx_rate,
            lambda: memory.append(cluster.metrics("p0")["resident_memory_bytes"]),
        )
        size, sent = size_of(data) - size, cluster.metrics("p0")["sent_bytes_total"] - sent
        transactions = cluster.status()["transactions"]
    return {
        "tx_per_s": tx_per_s,
        "disk_bytes_per_tx": size / transactions,
        "disk_gb_per_day": size / transactions * tx_per_s * 86_400 / 1e9,
        "sent_mbit_per_s": sent / transactions * tx_per_s * 8 / 1e6,
        "peak_memory_mb": max(memory) / 1e6,
    }


ROWS: dict[str, Callable[[Scale], Figures]] = {
    "retention": retention,
    "join-1m": lambda scale: join(scale, 1),
    "join-10m": lambda scale: join(scale, 10),
    "backfill": backfill,
    "size-light": lambda scale: sizing(scale, 50),
    "size-light-level-1": lambda scale: sizing(scale, 50, level=1),
    "size-heavy": lambda scale: sizing(scale, 10_000),
    "size-saturated": lambda scale: sizing(scale, None),
}


def main() -> None:
    arguments = parse_rows(__doc__, "the binary, from a release build", ROWS)
    fl = arguments.fl.resolve()
    scale = Scale(fl, 1, 10_000) if arguments.quick else Scale(fl, 20, 1_000_000)
    try:
        for name in arguments.rows or ROWS:
            figures = {key: round(value, 3) for key, value in ROWS[name](scale).items()}
            print(json.dumps({"row": name, **figures}), flush=True)
    except (Failure, OSError) as failure:
        sys.exit(f"longevity: {failure}")
