"""The five systems that the paper compares."""

from dataclasses import dataclass, field

from ..plan import DELAY_MS, Plan
from ..point import Point, link_limit


@dataclass(frozen=True)
class Variant:
    name: str
    label: str
    # The mean latency that the paper reports at 10 players.
    paper_ms: float
    protocol: str = "fairledger"
    mode: str = "direct"
    misbehave: dict[str, str] = field(default_factory=dict)

    def point(self, plan: Plan, players: int) -> Point:
        return Point(
            f"{self.name}-{players}",
            plan.duration,
            plan.warmup,
            protocol=self.protocol,
            players=players,
            mode=self.mode,
            misbehave=self.misbehave,
            delay_ms=DELAY_MS,
        )

    def limit(self, players: int, rate: float) -> float:
        """Roughly the most that the links allow. A primary or a lone relay sends everything."""
        senders = 1 if self.protocol == "pbft" or self.mode == "relay" else players
        return senders * link_limit(players, rate)


DIRECT = Variant("direct", "FairLedger direct", 64)
PBFT = Variant("pbft", "PBFT", 106, protocol="pbft")
FAIRLEDGER = [
    DIRECT,
    Variant("relay", "FairLedger one relay", 64, mode="relay"),
    Variant("alert", "FairLedger alert", 64, mode="alert"),
    # With f = 1, the relays are the first three players.
    Variant("attack", "FairLedger under attack", 86, mode="alert", misbehave={"p1": "withhold:p2"}),
]
VARIANTS = [*FAIRLEDGER, PBFT]
