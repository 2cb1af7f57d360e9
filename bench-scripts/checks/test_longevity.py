"""bench-scripts/longevity, as a user runs it."""

import json
import os
import subprocess
import sys
import unittest

from evaluation.point import TRANSACTION_BYTES
from evaluation.provenance import REPOSITORY

LONGEVITY = [sys.executable, str(REPOSITORY / "bench-scripts/longevity"), "--quick"]


class Longevity(unittest.TestCase):
    def test_each_row_that_is_named_prints_its_figures(self) -> None:
        command = [*LONGEVITY, os.environ["FL"], "join-1m", "size-light"]
        done = subprocess.run(command, capture_output=True, text=True)
        self.assertEqual(done.returncode, 0, done.stderr)
        join, size = map(json.loads, done.stdout.splitlines())
        self.assertEqual((join["row"], size["row"]), ("join-1m", "size-light"))
        self.assertGreater(join["seconds_to_first_receipt"], 0)
        self.assertGreater(size["disk_bytes_per_tx"], TRANSACTION_BYTES)
