"""bench-scripts/failover, as a user runs it, and how it reads a recovery."""

import json
import os
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

from evaluation.failover.load import Interval, recovery
from evaluation.provenance import REPOSITORY

FAILOVER = [sys.executable, str(REPOSITORY / "bench-scripts/failover"), "--quick"]


def each_second(*waits: float) -> list[Interval]:
    return [Interval(second, wait, "") for second, wait in enumerate(waits, start=1)]


class Recovery(unittest.TestCase):
    def test_it_ends_with_the_last_slow_wait_before_a_calm(self) -> None:
        self.assertEqual(recovery(each_second(960, 60, 960, *[60] * 5), 0), (3, 0))

    def test_a_slow_wait_after_the_calm_is_a_relapse(self) -> None:
        self.assertEqual(recovery(each_second(960, *[60] * 5, 960, 60), 0), (1, 1))

    def test_waits_that_stay_slow_are_no_recovery(self) -> None:
        self.assertEqual(recovery(each_second(*[960] * 20, 60), 0), (None, 0))


class Failover(unittest.TestCase):
    def setUp(self) -> None:
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.out = Path(scratch.name)

    def finish(self, *arguments: str, status: int = 0) -> "subprocess.CompletedProcess[str]":
        command = [*FAILOVER, "--fl", os.environ["FL"], "--out", str(self.out), *arguments]
        done = subprocess.run(command, capture_output=True, text=True)
        self.assertEqual(done.returncode, status, done.stderr)
        return done

    def test_rows_that_are_named_show_the_faults_that_they_inject(self) -> None:
        done = self.finish("kill-loopback", "one-slow-*")
        self.assertRegex(done.stdout, r"`kill-loopback`.*cause: absent.*not judged")
        self.assertNotIn("kill-20ms", done.stdout)
        outcomes = {
            path.parent.name: json.loads(path.read_text())
            for path in self.out.glob("*/outcome.json")
        }
        # Lower bounds, which hold on any machine: the default patience, and most of the sync.
        self.assertGreater(outcomes["kill-loopback-run1"]["longest"], 250)
        self.assertGreater(outcomes["one-slow-sync-run1"]["longest"], 900)
        self.assertIn("p4 was suspended", " ".join(outcomes["kill-loopback-run1"]["changes"]))

    def test_a_wrong_row_is_told_the_right_ones(self) -> None:
        self.assertIn("kill-20ms, kill-loopback", self.finish("kill", status=2).stderr)
