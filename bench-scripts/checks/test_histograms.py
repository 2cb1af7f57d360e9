"""HdrHistogram's own reader must find in our .hlog what our .hgrm says."""

import json
import os
import tempfile
import unittest
from pathlib import Path
from typing import Any

from hdrh.histogram import HdrHistogram
from hdrh.log import HistogramLogReader

from evaluation.tool import run_fl

FL = Path(os.environ["FL"])
HOUR_NS = 3600 * 10**9


def read_log(path: str) -> Any:
    total = HdrHistogram(1, HOUR_NS, 3)
    reader = HistogramLogReader(path, total)
    while reader.add_next_interval_histogram(total):
        pass
    reader.close()
    return total


class Histograms(unittest.TestCase):
    def assert_agree(self, prefix: str, report: dict[str, Any]) -> None:
        theirs = read_log(f"{prefix}.hlog")
        count = theirs.get_total_count()
        self.assertEqual(count, report["committed"])
        rows = [line.split() for line in Path(f"{prefix}.hgrm").read_text().splitlines()[2:-3]]
        self.assertGreater(len(rows), 20)
        self.assertEqual(int(rows[-1][2]), count)

        def at_rank(rank: float) -> float:
            percentile = 100 * min(max(rank, 1), count) / count
            return round(float(theirs.get_value_at_percentile(percentile)) / 1e6, 3)

        # Implementations round a percentile to a rank differently, so allow one sample either way.
        ours = [(float(row[1]), float(row[0])) for row in rows]
        ours += [(0.5, report["latency_ms"]["p50"]), (0.99, report["latency_ms"]["p99"])]
        for quantile, value in ours:
            with self.subTest(quantile=quantile):
                self.assertGreaterEqual(value, at_rank(quantile * count - 1) - 0.001)
                self.assertLessEqual(value, at_rank(quantile * count + 1) + 0.001)

    def test_a_measured_and_a_merged_log_match_their_tables(self) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            load = "--tx-rate 2000 --delay 5ms --warmup 0s --duration 1s --interval 250ms"
            protocols = ["fairledger", "pbft"]
            for protocol in protocols:
                prefix = f"{scratch}/{protocol}"
                flags = ["--protocol", protocol, "--histogram", prefix, "--json", *load.split()]
                self.assert_agree(prefix, json.loads(run_fl(FL, ["bench", *flags])))
            logs = [f"{scratch}/{protocol}.hlog" for protocol in protocols]
            merged = json.loads(run_fl(FL, ["plot", "--merge", f"{scratch}/all", *logs]))
            self.assert_agree(f"{scratch}/all", merged)
