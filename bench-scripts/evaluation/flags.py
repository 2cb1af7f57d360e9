"""A point's settings as flags of `fl`."""

from collections.abc import Mapping

from .point import TRANSACTION_BYTES, Point

TIMELINE_STEP = 0.25


def span(seconds: float) -> str:
    return f"{round(seconds * 1000)}ms"


def spell(flags: Mapping[str, object]) -> list[str]:
    """None and False leave a flag out, True gives it bare, and a list repeats it."""
    words = []
    for name, given in flags.items():
        for value in given if isinstance(given, list) else [given]:
            if value is True:
                words.append(f"--{name}")
            elif value is not None and value is not False:
                words += [f"--{name}", str(value)]
    return words


def ledger(point: Point) -> dict[str, object]:
    """What `fl init` and `fl bench` share."""
    return {"commit": point.commit, "delta": span(point.delta), "quota": point.quota}


def load(point: Point) -> dict[str, object]:
    """What `fl client load` and `fl bench` share."""
    return {
        "size": TRANSACTION_BYTES,
        "duration": span(point.duration),
        "warmup": span(point.warmup),
        "interval": span(TIMELINE_STEP) if point.victim else None,
        "outstanding": point.outstanding,
        "tx-rate": point.tx_rate,
    }
