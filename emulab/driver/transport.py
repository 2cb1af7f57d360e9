"""How a shell command gets to a host."""

import shlex
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from evaluation.point import Failure
from evaluation.tool import last_lines

SSH_OPTIONS = ["BatchMode=yes", "ConnectTimeout=10", "ServerAliveInterval=5"]
TIME_LIMIT_SECONDS = 120

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Transport:
    ssh_config: Path | None = None
    # A command in place of ssh, such as `ip netns exec {host}`.
    prefix: str | None = None

    def argv(self, host: str, script: str) -> list[str]:
        shell = ["sh", "-c", script]
        if self.prefix:
            return [word.replace("{host}", host) for word in shlex.split(self.prefix)] + shell
        options = [f"-o{option}" for option in SSH_OPTIONS]
        config = ["-F", str(self.ssh_config)] if self.ssh_config else []
        return ["ssh", "-T", *config, *options, "--", host, shlex.join(shell)]

    def run(self, host: str, script: str, what: str, data: bytes = b"") -> str:
        """Returns the script's output, or fails with "HOST: cannot WHAT"."""
        try:
            done = subprocess.run(
                self.argv(host, script),
                input=data,
                capture_output=True,
                timeout=TIME_LIMIT_SECONDS,
                check=False,
                # Ctrl-C must not cut off a command that is making or removing something.
                start_new_session=True,
            )
        except subprocess.TimeoutExpired:
            raise Failure(f"{host}: cannot {what} within {TIME_LIMIT_SECONDS} s") from None
        if done.returncode != 0:
            cause = last_lines(done.stderr.decode(errors="replace")) or f"status {done.returncode}"
            raise Failure(f"{host}: cannot {what}: {cause}")
        return done.stdout.decode(errors="replace")


def in_parallel(action: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Lets every action finish, then reports all their failures together."""
    with ThreadPoolExecutor(max_workers=32) as pool:
        futures = [pool.submit(action, item) for item in items]
    failures = [str(error) for it in futures if isinstance(error := it.exception(), Failure)]
    if failures:
        raise Failure("\n".join(failures))
    return [future.result() for future in futures]
