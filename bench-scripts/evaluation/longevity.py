"""Retention, joining at the tip, and the cost of fetching history."""

import argparse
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

from .failover.cluster import POLL_PERIOD, Cluster
from .failover.load import SATURATING
from .flags import span, spell
from .point import TRANSACTION_BYTES, Failure
from .tool import parse_report

MIB = 1 << 20
RETAINED_MIB = 256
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
def ledger(scale: Scale, *flags: str) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory() as logs, Cluster(scale.fl, Path(logs)) as cluster:
        cluster.create(players=4)
        for player in cluster.players:
            cluster.start(player, *flags)
        cluster.start_the_rest()
        yield cluster


def saturate(cluster: Cluster, duration: float, watch: Callable[[], None] = lambda: None) -> float:
    """Loads every player, calls `watch` meanwhile, and returns the transactions a second."""
    settings = spell(
        {"outstanding": SATURATING, "size": TRANSACTION_BYTES, "duration": span(duration)}
    )
    with ThreadPoolExecutor(len(cluster.players)) as pool:
        loads = [
            pool.submit(cluster.run, "client", "--player", player, "load", "--json", *settings)
            for player in cluster.players
        ]
        while wait(loads, POLL_PERIOD).not_done:
            watch()
    return sum(float(parse_report(load.result())["tx_per_s"]) for load in loads)


def size_of(directory: Path) -> int:
    total = 0
    for file in directory.iterdir():
        with suppress(FileNotFoundError):
            total += file.stat().st_size
    return total


def retention(scale: Scale) -> Figures:
    with ledger(scale) as cluster:
        unbounded = saturate(cluster, scale.duration)
    sizes = [0]
    with ledger(scale, f"--retain={RETAINED_MIB}MiB") as cluster:
        data = [cluster.root / "data" / player for player in cluster.players]
        bounded = saturate(cluster, scale.duration, lambda: sizes.extend(map(size_of, data)))
        horizon = cluster.player("p0")["horizon"]
    return {
        "tx_per_s": unbounded,
        "tx_per_s_pruning": bounded,
        "slowdown": 1 - bounded / unbounded,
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
        before = saturate(cluster, scale.duration)
        replace_disk(cluster)
        first = cluster.player(JOINER)["horizon"]
        during = saturate(cluster, scale.duration)
        last = cluster.player(JOINER)["horizon"]
    return {
        "tx_per_s": before,
        "tx_per_s_fetching": during,
        "slowdown": 1 - during / before,
        "transactions_fetched": first - last,
        "transactions_left": last,
    }


ROWS: dict[str, Callable[[Scale], Figures]] = {
    "retention": retention,
    "join-1m": lambda scale: join(scale, 1),
    "join-10m": lambda scale: join(scale, 10),
    "backfill": backfill,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fl", type=Path, help="the binary, from a release build")
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)}")
    fl = arguments.fl.resolve()
    scale = Scale(fl, 1, 10_000) if arguments.quick else Scale(fl, 20, 1_000_000)
    try:
        for name in arguments.rows or ROWS:
            figures = {key: round(value, 3) for key, value in ROWS[name](scale).items()}
            print(json.dumps({"row": name, **figures}), flush=True)
    except (Failure, OSError) as failure:
        sys.exit(f"longevity: {failure}")
