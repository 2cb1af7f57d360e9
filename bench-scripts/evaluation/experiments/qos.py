"""One slow player: without adjustment, with it, and beside a committee that is all fast."""

from dataclasses import replace
from statistics import mean

from ..plan import DELAY_MS, Plan
from ..point import Point, Sample, link_limit
from ..results import Results, cell, table

PLAYERS = 5
SLOW = "p4"
# As in the paper, the rate is low, so that only the adjustment is measured.
RATE = 20
# An epoch of full batches takes about this long on a fast link.
EPOCH_SECONDS = 0.1
# The master has this many deltas to adjust before the measurement starts.
SETTLING_DELTAS = 10


def fast_share(sample: Sample) -> float:
    return mean(share.tx_per_s for name, share in sample.shares.items() if name != SLOW)


def slow_share(sample: Sample) -> float:
    return sample.shares[SLOW].tx_per_s


class Qos:
    title = "Quality of service"

    def __init__(self, plan: Plan) -> None:
        quota = round(link_limit(PLAYERS, RATE) * EPOCH_SECONDS)
        fast = Point(
            "all-fast",
            2 * plan.duration,
            2 * plan.warmup,
            players=PLAYERS,
            delta=plan.delta,
            delay_ms=DELAY_MS,
            rate=RATE,
            quota=quota,
            outstanding=8 * quota,
        )
        slow = replace(fast, player_rates={SLOW: RATE / 2})
        settled = plan.warmup + SETTLING_DELTAS * plan.delta
        self.cases = {
            "one slow, not adjusted": replace(slow, name="not-adjusted", has_master=False),
            "one slow, adjusted": replace(slow, name="adjusted", warmup=settled),
            "all fast": fast,
        }

    def points(self) -> list[Point]:
        return list(self.cases.values())

    def report(self, results: Results) -> list[str]:
        metrics = {"each of the other players": fast_share, SLOW: slow_share}
        results.chart(
            "qos",
            {
                label: [(x, results.spread(point, metric)) for x, point in enumerate(self.points())]
                for label, metric in metrics.items()
            },
            title=f"Each player's throughput when {SLOW}'s link has half the rate",
            categories=list(self.cases),
            x={"label": ""},
            y={"label": "transactions a second"},
        )
        rows = [
            [label, *(cell(results.spread(point, it), ",.0f") for it in metrics.values())]
            for label, point in self.cases.items()
        ]
        return [
            f"Transactions a second at {PLAYERS} players, {DELAY_MS} ms one way and {RATE} Mbit/s. "
            f"When slow, {SLOW} has half that rate.",
            table(["Case", "Each of the others", SLOW], rows),
        ]
