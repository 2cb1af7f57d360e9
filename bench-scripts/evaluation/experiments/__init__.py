"""Each experiment lists its points, and reports their results."""

from collections.abc import Callable
from typing import Protocol

from ..plan import Plan
from ..point import Point
from ..results import Results
from .adversaries import Adversaries
from .latency import Latency
from .loss import Loss
from .qos import Qos
from .speed import Speed
from .throughput import Throughput
from .timeline import Timeline


class Experiment(Protocol):
    title: str

    def points(self) -> list[Point]:
        """Each has a name of its own."""

    def report(self, results: Results) -> list[str]:
        """Draws the charts, and returns paragraphs of Markdown."""


EXPERIMENTS: dict[str, Callable[[Plan], Experiment]] = {
    "throughput": Throughput,
    "latency": Latency,
    "qos": Qos,
    "loss": Loss,
    "timeline": Timeline,
    "speed": Speed,
    "adversaries": Adversaries,
}

PAPER = [name for name in EXPERIMENTS if name not in ("speed", "adversaries")]
