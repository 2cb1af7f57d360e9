"""bench-scripts/run, as a user runs it."""

import csv
import os
import signal
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from xml.etree import ElementTree

from evaluation.provenance import REPOSITORY

RUN = [sys.executable, str(REPOSITORY / "bench-scripts/run"), "--preset", "quick"]
CHARTS = {
    "throughput": {"throughput"},
    "latency": {"latency", "percentiles", "offered-load"},
    "qos": {"qos"},
    "loss": {"loss-random", "loss-bursts"},
    "timeline": {"timeline"},
}


class Run(unittest.TestCase):
    def setUp(self) -> None:
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.out = Path(scratch.name)
        self.command = [*RUN, "--fl", os.environ["FL"], "--out", scratch.name]

    def finish(self, *arguments: str, status: int = 0) -> "subprocess.CompletedProcess[str]":
        done = subprocess.run([*self.command, *arguments], capture_output=True, text=True)
        self.assertEqual(done.returncode, status, done.stderr)
        return done

    def test_the_quick_evaluation_resumes_after_an_interruption(self) -> None:
        with subprocess.Popen(self.command, stderr=subprocess.PIPE, text=True) as first:
            assert first.stderr
            self.assertIn("[1/", first.stderr.readline())
            first.send_signal(signal.SIGTERM)
            self.assertIn("interrupted", first.stderr.read())
        finished = {path: path.read_bytes() for path in self.out.glob("*/runs/*.json")}
        self.assertTrue(finished)

        second = self.finish()
        self.assertIn(f"resuming: {len(finished)} of", second.stderr)
        self.assertEqual(finished, {path: path.read_bytes() for path in finished})
        self.assertEqual(second.stdout.count("Draw no conclusion"), 5)
        self.assertNotRegex(second.stdout + second.stderr, r"beats|\[tuning\]|: 0 tx/s")
        for summary in second.stdout.split("## "):
            self.assertEqual("not measured" in summary, "Left out" in summary, summary)
        for name, due in CHARTS.items():
            charts = {path.stem: ElementTree.parse(path) for path in self.out.glob(f"{name}/*.svg")}
            # On a busy machine, all the points of a chart may be too short.
            if "Left out" not in (self.out / name / "summary.md").read_text():
                self.assertEqual(set(charts), due)
        for table in self.out.glob("*/runs.csv"):
            for row in csv.DictReader(table.read_text().splitlines()):
                self.assertTrue(int(row["committed"]) and row["build_commit"] and row["machine"])
                self.assertTrue((table.parent / f"runs/{row['name']}-run1.hgrm").exists())

        self.assertIn("other settings", self.finish("--duration", "3s", status=2).stderr)

    def test_the_speed_table_shows_what_was_measured(self) -> None:
        done = self.finish("speed", "--only", "single")
        self.assertRegex(done.stdout, r"\| One client.*\| at most 1 \|")
        self.assertNotIn("Loopback", done.stdout)

    def test_an_adversary_stands_beside_a_run_without_any(self) -> None:
        points = ["--only", "none-light", "--only", "come-and-go-light"]
        done = self.finish("adversaries", *points)
        self.assertRegex(done.stdout, r"(?s)\| `none` \|.*\| `come-and-go` \|.* [1-9][0-9]* \|\n")
        self.assertNotIn("bursts", done.stdout)

    def test_mistakes_are_named(self) -> None:
        self.assertIn("throughput, latency", self.finish("thruput", status=2).stderr)
        self.assertIn("such as 500ms", self.finish("--duration", "3", status=2).stderr)
        self.assertIn("not a program", self.finish("--fl", "/nonexistent", status=2).stderr)
