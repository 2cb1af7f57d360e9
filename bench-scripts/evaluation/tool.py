"""Runs `fl` on this machine."""

import json
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .point import Failure

STOP_SECONDS = 10


def printable(text: str) -> str:
    """Keeps another program's output from acting on the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def last_lines(text: str) -> str:
    return "\n".join(text.strip().splitlines()[-6:])


def run_fl(fl: Path, arguments: Sequence[str | Path], time_limit: float = 60) -> str:
    """Returns its standard output. If interrupted, it lets `fl` stop its own children first."""
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [fl, *arguments], stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, errors="replace"
    ) as process:
        try:
            output, errors = process.communicate(timeout=time_limit)
        except subprocess.TimeoutExpired:
            raise Failure(f"fl {arguments[0]} took over {time_limit:.0f} s") from None
        finally:
            stop(process)
    if process.returncode != 0:
        raise Failure(last_lines(errors) or f"fl {arguments[0]} ended with {process.returncode}")
    return output


def parse_report(output: str) -> dict[str, Any]:
    try:
        return dict(json.loads(output))
    except (ValueError, TypeError):
        raise Failure(f"fl printed no JSON report, but {output[:200]!r}") from None


def stop(process: "subprocess.Popen[str]") -> None:
    process.terminate()
    try:
        process.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
