"""Which build ran, and on what."""

import hashlib
import subprocess
from dataclasses import dataclass
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]

# Prints one line about the machine that runs it.
DESCRIBE_MACHINE = """
echo "$(sed -n 's/^model name[^:]*: //p' /proc/cpuinfo | head -n 1), $(nproc) cores," \\
    "$(awk '/^MemTotal/ { printf "%.0f GiB", $2 / 1048576 }' /proc/meminfo), $(uname -srm)"
"""


@dataclass(frozen=True)
class Provenance:
    commit: str
    binary_sha256: str
    machine: str

    @staticmethod
    def of(fl: Path, machine: str) -> "Provenance":
        return Provenance(commit(), hashlib.sha256(fl.read_bytes()).hexdigest()[:16], machine)

    def matches(self, other: "Provenance") -> bool:
        """A commit that leaves the binary alone changes no figure."""
        return (self.binary_sha256, self.machine) == (other.binary_sha256, other.machine)


def commit() -> str:
    describe = ["git", "-C", str(REPOSITORY), "describe", "--always", "--dirty", "--abbrev=12"]
    try:
        return subprocess.check_output(describe, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
