"""Turns the JSON reports of `fl` into samples."""

import os
from dataclasses import replace
from typing import Any

from .point import Point, Sample, Share

Report = dict[str, Any]


def from_load(report: Report) -> Sample:
    latency = {name: report["latency_ms"][name] for name in ("mean", "stddev", "p50", "p99", "max")}
    step = report["timeline"]["interval_ms"] / 1000
    counts = enumerate(report["timeline"]["committed"])
    timeline = [[(index + 0.5) * step, count / step] for index, count in counts]
    return Sample(
        report["tx_per_s"], report["committed"], report["failed"], timeline=timeline, **latency
    )


def from_bench(report: Report, point: Point) -> Sample:
    rates, failed = report["per_player_tx_per_s"], report["per_player_failed"]
    shares = {
        name: Share(rates[name], latency["p50"], latency["p99"], failed[name])
        for name, latency in report["per_player_latency_ms"].items()
    }
    memory = max(replica["peak_memory_bytes"] for replica in report["replicas"].values())
    return replace(
        from_load(report),
        shares=shares,
        configuration=(report["configuration"] or {}).get("number"),
        peak_memory_mb=memory / 1e6,
        cpu=round(report["cpu"] / len(os.sched_getaffinity(0)), 3),
        outstanding_used=report["settings"]["outstanding"] if point.tx_rate is None else None,
        limit_tx_per_s=report[point.compare]["tx_per_s"] if point.compare else None,
    )


def from_loads(loads: dict[str, Report], merged: Report) -> Sample:
    """Adds up each player's report. `merged` has the figures of their merged histograms."""
    reports = list(loads.values())
    counts = zip(*(report["timeline"]["committed"] for report in reports), strict=True)
    total = {
        **merged,
        "tx_per_s": sum(report["tx_per_s"] for report in reports),
        "failed": sum(report["failed"] for report in reports),
        "timeline": {**reports[0]["timeline"], "committed": [sum(step) for step in counts]},
    }
    shares = {
        name: Share(it["tx_per_s"], it["latency_ms"]["p50"], it["latency_ms"]["p99"], it["failed"])
        for name, it in loads.items()
    }
    return replace(from_load(total), shares=shares)
