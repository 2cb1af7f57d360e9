"""The finished runs in an output directory, which let an interrupted evaluation resume."""

import fcntl
import json
from dataclasses import asdict, dataclass
from pathlib import Path

from .point import Misuse, Point, Sample
from .provenance import Provenance


@dataclass(frozen=True)
class Run:
    point: Point
    repeat: int
    sample: Sample
    provenance: Provenance
    # Where its histograms are, without .hlog or .hgrm.
    prefix: Path


class Journal:
    """One JSON file for each run, written whole or not at all."""

    def __init__(self, out: Path, provenance: Provenance) -> None:
        self.out = out
        self.provenance = provenance
        out.mkdir(parents=True, exist_ok=True)
        self._lock = (out / ".lock").open("w")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Misuse(f"another evaluation is writing to {out}: choose another --out") from None

    def prefix(self, experiment: str, point: Point, repeat: int) -> Path:
        return self.out / experiment / "runs" / f"{point.name}-run{repeat + 1}"

    def load(self, experiment: str, point: Point, repeat: int) -> Run | None:
        prefix = self.prefix(experiment, point, repeat)
        path = Path(f"{prefix}.json")
        try:
            saved = json.loads(path.read_text())
            sample, provenance = (
                Sample.from_json(saved["sample"]),
                Provenance(**saved["provenance"]),
            )
            same_settings = saved["point"] == asdict(point)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise Misuse(f"{path} is damaged: delete it to measure that run again") from None
        if not same_settings:
            raise Misuse(f"{path} was measured with other settings: choose another --out")
        if not provenance.matches(self.provenance):
            raise Misuse(f"{path} is from another build or machine: choose another --out")
        return Run(point, repeat, sample, provenance, prefix)

    def save(self, experiment: str, point: Point, repeat: int, sample: Sample) -> None:
        saved = {
            "version": 1,
            "point": asdict(point),
            "sample": sample.to_json(),
            "provenance": asdict(self.provenance),
        }
        prefix = self.prefix(experiment, point, repeat)
        partial = Path(f"{prefix}.partial")
        partial.write_text(json.dumps(saved) + "\n")
        partial.replace(f"{prefix}.json")
