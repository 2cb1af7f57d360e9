"""A throw-away ledger of real processes on loopback, each of which can be failed by name."""

import os
import random
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from ..flags import spell
from ..point import Failure
from ..tool import last_lines, parse_report, run_fl

# The blocks of ports that `fl bench` uses. A TCP listener on a block's first port claims it.
PORT_BLOCKS = range(10_240, 32_768, 128)
# In seconds. It only turns a hang into a failure.
TIME_LIMIT = 600
START_LIMIT = 60
POLL_PERIOD = 0.1

Emulator = Mapping[str, str]


def claim_ports() -> socket.socket:
    for first in random.sample(PORT_BLOCKS, len(PORT_BLOCKS)):
        try:
            return socket.create_server(("127.0.0.1", first))
        except OSError:
            continue
    raise Failure("no free ports on 127.0.0.1")


class Cluster:
    """Leaving it kills its processes and removes its data. The logs stay."""

    def __init__(self, fl: Path, logs: Path) -> None:
        self.fl = fl
        self.logs = logs
        self.players: list[str] = []
        self.auditors: list[str] = []
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._cleanup = ExitStack()

    def __enter__(self) -> "Cluster":
        scratch = tempfile.TemporaryDirectory(prefix="fl-failover-")
        self.root = Path(self._cleanup.enter_context(scratch))
        self.config = ["--config", str(self.root / "cluster.toml")]
        self._cleanup.callback(lambda: self.kill(*self.processes))
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def create(self, players: int = 5, auditors: int = 1, level: int | None = None) -> None:
        port = self._cleanup.enter_context(claim_ports()).getsockname()[1] + 1
        sizes = {"players": players, "auditors": auditors, "base-port": port, "level": level}
        run_fl(self.fl, ["init", self.root, *spell(sizes)])
        self.players = [f"p{index}" for index in range(players)]
        self.auditors = [f"a{index}" for index in range(auditors)]

    def emulate(self, common: Emulator, **own: Emulator) -> None:
        """Shapes what each process sends, from its next start."""
        tables = {"emulator": common, **{f"host.{name}.emulator": it for name, it in own.items()}}
        lines = ["version = 1"]
        for title, table in tables.items():
            lines += [f"[{title}]", *(f'{key} = "{value}"' for key, value in table.items())]
        (self.root / "local.toml").write_text("\n".join(lines) + "\n")

    def spawn(
        self,
        name: str,
        arguments: Sequence[str],
        environment: Mapping[str, str] | None = None,
        program: Path | None = None,
    ) -> None:
        with (self.logs / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(
                [program or self.fl, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **(environment or {})},
            )

    def start(self, name: str, *flags: str, environment: Mapping[str, str] | None = None) -> None:
        role = "master" if name in self.auditors else "replica"
        self.spawn(
            name, [role, *self.config, "--name", name, "--log-level=info", *flags], environment
        )

    def start_gateway(self, *flags: str, listen: str = "127.0.0.1:0") -> str:
        """Starts p0's, with the `fl-gateway` that is beside `fl`. Returns its URL."""
        log = self.logs / "gateway.log"
        log.write_text("")
        arguments = [*self.config, "--player=p0", f"--listen={listen}", *flags]
        self.spawn("gateway", arguments, program=self.fl.with_name("fl-gateway"))
        deadline = time.monotonic() + START_LIMIT
        while not (found := re.search(r"listening on (\S+)\n", log.read_text())):
            self.check_running()
            if time.monotonic() > deadline:
                raise Failure(f"the gateway does not listen after {START_LIMIT} s")
            time.sleep(POLL_PERIOD)
        return found[1]

    def start_the_rest(self) -> None:
        """Returns once every process answers, and every player has a seat."""
        for name in self.players + self.auditors:
            if name not in self.processes:
                self.start(name)
        deadline = time.monotonic() + START_LIMIT
        while not self._is_up():
            self.check_running()
            if time.monotonic() > deadline:
                raise Failure(f"the ledger has not come up after {START_LIMIT} s")
            time.sleep(POLL_PERIOD)

    def start_with_slow_disk(self, name: str) -> None:
        """Its syncs are prompt until `delay_syncs`."""
        library, source = self.root / "slow_sync.so", Path(__file__).with_name("slow_sync.c")
        build = ["cc", "-shared", "-fPIC", "-o", str(library), str(source)]
        if subprocess.run(build, check=False).returncode != 0:
            raise Failure(f"cc could not build {source.name}")
        self.start(name, environment={"LD_PRELOAD": str(library), "SLOW_SYNC": str(self.root)})

    def delay_syncs(self, seconds: float, once: bool = False) -> None:
        (self.root / ("once" if once else "always")).write_text(f"{round(seconds * 1000)}\n")

    def end(self, name: str, number: int) -> int:
        """Sends a signal, and returns the exit status."""
        self.processes[name].send_signal(number)
        try:
            self.processes[name].wait(START_LIMIT)
        except subprocess.TimeoutExpired:
            raise Failure(f"{name} still runs {START_LIMIT} s after signal {number}") from None
        return self.processes.pop(name).returncode

    def kill(self, *names: str) -> None:
        doomed = [self.processes.pop(name) for name in names]
        for process in doomed:
            process.kill()
        for process in doomed:
            process.wait()

    def check_running(self) -> None:
        for name, process in self.processes.items():
            if process.poll() is not None:
                log = last_lines((self.logs / f"{name}.log").read_text(errors="replace"))
                raise Failure(f"{name} ended with {process.returncode}: {log}")

    def run(self, command: str, *arguments: str) -> str:
        return run_fl(self.fl, [command, *self.config, *arguments], TIME_LIMIT)

    def status(self) -> dict[str, Any]:
        return parse_report(self.run("status", "--json"))

    def player(self, name: str) -> dict[str, Any]:
        return dict(next(it for it in self.status()["players"] if it["name"] == name))

    def metrics(self, name: str) -> dict[str, float]:
        """The series of a process that was started with `--metrics`, without their prefix."""
        *_, address = re.findall(r"http://([\d.:]+)/", (self.logs / f"{name}.log").read_text())
        with closing(HTTPConnection(address, timeout=START_LIMIT)) as connection:
            connection.request("GET", "/metrics")
            page = connection.getresponse().read().decode()
        return {key: float(it) for key, it in re.findall(r"^fairledger_(.+) (\S+)$", page, re.M)}

    def append(self, player: str, size: int = 1, count: int = 1) -> None:
        """Returns once they are committed, which takes a seat."""
        source = self.root / "transactions"
        with source.open("wb") as file:
            file.writelines(b"x" * size + b"\n" for _ in range(count))
        self.run("client", "--player", player, "append", str(source), f"--timeout={TIME_LIMIT}s")
        source.unlink()

    def _is_up(self) -> bool:
        try:
            status = self.status()
        except Failure:
            return False
        is_seated = status["committee"] == self.players
        return is_seated and all(it["reachable"] for it in status["players"] + status["auditors"])
