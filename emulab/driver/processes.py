"""The processes of one run. Each lives only as long as its `supervise` hears from the driver."""

import contextlib
import shlex
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from evaluation.point import Failure
from evaluation.tool import last_lines

from .fleet import Fleet

READY = "ready\n"
POLL_SECONDS = 0.02
HEARTBEAT_SECONDS = 2
LOGIN_SECONDS = 60
STOP_SECONDS = 10


class Process:
    def __init__(self, label: str, argv: list[str], files: Path) -> None:
        self.label = label
        self.last_order = b"."
        self._output, self._log = Path(f"{files}.out"), Path(f"{files}.log")
        with self._output.open("w") as output, self._log.open("w") as log:
            self._channel = subprocess.Popen(
                argv,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=log,
                bufsize=0,
                start_new_session=True,
            )

    def tell(self, order: bytes) -> None:
        self.last_order = order
        with contextlib.suppress(BrokenPipeError):
            if self._channel.stdin and not self._channel.stdin.closed:
                self._channel.stdin.write(order)

    def hang_up(self) -> None:
        if self._channel.stdin:
            self._channel.stdin.close()

    def status(self) -> int | None:
        return self._channel.poll()

    def is_ready(self) -> bool:
        return self._output.stat().st_size >= len(READY)

    def output(self) -> str:
        return self._output.read_text(errors="replace").removeprefix(READY)

    def failure(self) -> Failure:
        log = last_lines(self._log.read_text(errors="replace"))
        return Failure(f"{self.label} ended with status {self.status()}\n{log}".strip())

    def reap(self, deadline: float) -> None:
        try:
            self._channel.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            self._channel.kill()
            self._channel.wait()


class Processes:
    def __init__(self, fleet: Fleet, logs: Path) -> None:
        self.fleet = fleet
        self.logs = logs
        self.all: list[Process] = []
        # These must not end at all, and the tasks must not fail.
        self.servers: list[Process] = []
        self.tasks: list[Process] = []
        self.last_heartbeat = 0.0

    def prepare(self, name: str, host: str, command: Sequence[str], is_server: bool) -> Process:
        """Logs in, but leaves the command for `start`."""
        script = self.fleet.at_home(host, f"exec ./supervise {shlex.join(command)}")
        files = self.logs / f"{len(self.all):02}-{name.replace(' ', '-')}"
        process = Process(f"{name} on {host}", self.fleet.transport.argv(host, script), files)
        self.all.append(process)
        (self.servers if is_server else self.tasks).append(process)
        return process

    def start(self, processes: list[Process]) -> None:
        """Starts them together, however long each login took."""
        self.await_all(processes, Process.is_ready, LOGIN_SECONDS)
        for process in processes:
            process.tell(b"g")

    def kill(self, server: Process) -> None:
        self.servers.remove(server)
        server.tell(b"k")

    def finish(self, tasks: list[Process], seconds: float) -> list[str]:
        self.await_all(tasks, lambda task: task.status() == 0, seconds)
        return [task.output() for task in tasks]

    def await_all(
        self, processes: list[Process], condition: Callable[[Process], bool], seconds: float
    ) -> None:
        deadline = time.monotonic() + seconds
        while late := [process.label for process in processes if not condition(process)]:
            if time.monotonic() > deadline:
                raise Failure(f"waited {seconds:.0f} s in vain for {', '.join(late)}")
            self.watch_until(time.monotonic() + POLL_SECONDS)

    def watch_until(self, moment: float) -> None:
        while True:
            self.check()
            if time.monotonic() - self.last_heartbeat > HEARTBEAT_SECONDS:
                self.last_heartbeat = time.monotonic()
                for process in self.all:
                    process.tell(process.last_order)
            if time.monotonic() >= moment:
                return
            time.sleep(POLL_SECONDS)

    def check(self) -> None:
        for server in self.servers:
            if server.status() is not None:
                raise server.failure()
        for task in self.tasks:
            if task.status():
                raise task.failure()

    def stop(self) -> None:
        for process in self.all:
            process.hang_up()
        deadline = time.monotonic() + STOP_SECONDS
        for process in self.all:
            process.reap(deadline)
