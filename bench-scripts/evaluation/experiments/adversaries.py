"""What each way of playing the timing rules costs the other players, and earns its own."""

from collections.abc import Callable
from dataclasses import replace

from ..plan import DELAY_MS, Plan
from ..point import Point, Sample, Share
from ..results import Results, cell, table

PLAYERS = 5
ADVERSARY = "p4"
LIGHT_TX_RATE = 1000
# Four batches of the default quota.
SATURATING = 4096
# At the full preset, a run then spans one burst and the refill of the account after it.
DURATIONS = 4
# The master has this many warm-ups to time a slow link, which is 10 deltas at the full preset.
SETTLING_WARMUPS = 10


def others(sample: Sample) -> list[Share]:
    return [share for name, share in sample.shares.items() if name != ADVERSARY]


def others_throughput(sample: Sample) -> float:
    return sum(share.tx_per_s for share in others(sample))


def own_share(sample: Sample) -> float:
    return sample.shares[ADVERSARY].tx_per_s / sample.tx_per_s


def worst(figure: Callable[[Share], float]) -> Callable[[Sample], float]:
    return lambda sample: max(map(figure, others(sample)))


class Adversaries:
    title = "Adversaries"

    def __init__(self, plan: Plan) -> None:
        self.rate = plan.rate
        narrow = f"{plan.rate / 5:g}mbit"
        kinds = ["delay:900ms", "last-moment", "master-only", "bursts", "come-and-go"]
        kinds += ["flood:p0", "frame:p0"]
        honest = Point(
            "none",
            DURATIONS * plan.duration,
            plan.warmup,
            players=PLAYERS,
            durability="fsync",
            delay_ms=DELAY_MS,
            rate=plan.rate,
        )
        self.cases = {}
        for kind in ["none", *kinds, f"slow:{narrow}", f"untimed:{narrow}"]:
            name = kind.partition(":")[0]
            point = honest if kind == "none" else replace(honest, misbehave={ADVERSARY: kind})
            if kind.endswith(narrow):
                point = replace(point, warmup=SETTLING_WARMUPS * plan.warmup)
            self.cases[kind] = (
                replace(point, name=f"{name}-saturated", outstanding=SATURATING),
                replace(point, name=f"{name}-light", tx_rate=LIGHT_TX_RATE),
            )

    def points(self) -> list[Point]:
        return [point for pair in self.cases.values() for point in pair]

    def report(self, results: Results) -> list[str]:
        rows = [
            [
                f"`{kind}`",
                cell(results.spread(saturated, others_throughput), ",.0f"),
                cell(results.spread(light, worst(lambda it: it.p50)), ",.0f"),
                cell(results.spread(light, worst(lambda it: it.p99)), ",.0f"),
                cell(results.spread(saturated, own_share), ".1%"),
                cell(results.spread(light, lambda it: it.configuration or 0), ".0f"),
            ]
            for kind, (saturated, light) in self.cases.items()
            if results.samples(saturated) or results.samples(light)
        ]
        heading = [f"{ADVERSARY} plays", "The others' tx/s", "Median, ms", "p99, ms", "Its share"]
        return [
            f"{PLAYERS} players with fsync, {DELAY_MS} ms one way and {self.rate:g} Mbit/s each. "
            "Throughput and share are at saturation. Latencies are those of the worst-off other "
            f"player at {LIGHT_TX_RATE:,} tx/s in all, and reconfigurations are of that run.",
            table([*heading, "Reconfigurations"], rows),
        ]
