"""One run on the hosts: start the servers, load them, and check that they agree."""

import math
import time
from pathlib import Path

from evaluation import flags
from evaluation.point import Failure, Point, link_limit
from evaluation.reports import Report
from evaluation.tool import parse_report

from .deployment import AUDITOR, CONFIG
from .hosts import Site
from .processes import Process, Processes
from .transport import in_parallel

SLACK_SECONDS = 60
AGREEMENT_SECONDS = 20
# In place of the search that `fl bench` does: eight default batches, or this much of a link.
SATURATING = 16384
BACKLOG_SECONDS = 0.8


def saturating(point: Point) -> int:
    if point.rate is None:
        return SATURATING
    backlog = link_limit(point.players, point.rate) * BACKLOG_SECONDS
    # All of PBFT's clients share the primary's link.
    return math.ceil(backlog / point.players if point.protocol == "pbft" else backlog)


class Trial:
    def __init__(self, processes: Processes, point: Point, sites: list[Site]) -> None:
        self.processes = processes
        self.point = point
        self.sites = dict(zip(point.names(), sites, strict=True))
        self.is_pbft = point.protocol == "pbft"
        self.replicas: dict[str, Process] = {}

    def start_servers(self) -> None:
        servers = [self.prepare_replica(name) for name in self.sites]
        if self.point.has_master and not self.is_pbft:
            command = ["./fl", "master", "--config", CONFIG]
            servers.append(
                self.processes.prepare(AUDITOR, self.sites["p0"].player_host, command, True)
            )
        self.processes.start(servers)
        # Either needs an answer from every replica, so the loads do not time the start-up.
        if self.is_pbft:
            self.ask({"p0": ["./fl", "pbft", "check", "--config", CONFIG]})
        else:
            self.ask({"p0": [*self.client("p0"), "read", "--last", "1", "--fresh"]})

    def prepare_replica(self, name: str) -> Process:
        own = {"durability": self.point.durability, "misbehave": self.point.misbehave.get(name)}
        program = ["pbft", "replica"] if self.is_pbft else ["replica", *flags.spell(own)]
        command = ["./fl", *program, "--config", CONFIG, "--name", name]
        self.replicas[name] = self.processes.prepare(
            name, self.sites[name].player_host, command, True
        )
        return self.replicas[name]

    def client(self, name: str) -> list[str]:
        return ["./fl", "client", "--config", CONFIG, "--player", name]

    def start_clients(self, commands: dict[str, list[str]]) -> list[Process]:
        clients = [
            self.processes.prepare(
                f"client of {name}", self.sites[name].client_host, command, False
            )
            for name, command in commands.items()
        ]
        self.processes.start(clients)
        return clients

    def ask(self, commands: dict[str, list[str]]) -> list[str]:
        return self.processes.finish(self.start_clients(commands), SLACK_SECONDS)

    def load_command(self, name: str) -> list[str]:
        point, settings = self.point, flags.load(self.point)
        if point.tx_rate:
            settings["tx-rate"] = math.ceil(point.tx_rate / len(point.loaded()))
        elif point.outstanding is None:
            settings["outstanding"] = saturating(point)
        baseline = ["./fl", "pbft", "load", "--config", CONFIG, "--player", name]
        program = baseline if self.is_pbft else [*self.client(name), "load"]
        return [*program, *flags.spell(settings), "--histogram", name, "--json"]

    def load(self) -> dict[str, Report]:
        point = self.point
        loads = self.start_clients({name: self.load_command(name) for name in point.loaded()})
        if point.victim:
            measured_from = time.monotonic() + point.warmup
            victim = self.replicas[point.victim]
            successor = self.prepare_replica(point.victim)
            self.processes.watch_until(measured_from + point.kill_at)
            self.processes.kill(victim)
            self.processes.watch_until(measured_from + point.restart_at)
            self.processes.start([successor])
        outputs = self.processes.finish(loads, point.warmup + point.duration + SLACK_SECONDS)
        return dict(zip(point.loaded(), map(parse_report, outputs), strict=True))

    def check_agreement(self) -> int | None:
        """Returns the number of FairLedger's last configuration."""
        if self.is_pbft:
            self.ask({"p0": ["./fl", "pbft", "check", "--config", CONFIG]})
            return None
        # Each read checks its proof, so equal answers mean one certified end of the ledger.
        reads = {name: [*self.client(name), "read", "--last", "1", "--json"] for name in self.sites}
        deadline = time.monotonic() + AGREEMENT_SECONDS
        while len(set(ends := self.ask(reads))) > 1:
            if time.monotonic() > deadline:
                lines = (
                    f"{name}: {end[:60].strip()}" for name, end in zip(reads, ends, strict=True)
                )
                raise Failure("the replicas' ledgers end differently:\n" + "\n".join(lines))
        [status] = self.ask({"p0": ["./fl", "status", "--config", CONFIG, "--json"]})
        return int(parse_report(status)["configuration"])

    def fetch_histograms(self, directory: Path) -> list[Path]:
        def fetch(name: str) -> Path:
            host, path = self.sites[name].client_host, directory / f"{name}.hlog"
            path.write_text(self.processes.fleet.run(host, f"cat {path.name}", "read a histogram"))
            return path

        return in_parallel(fetch, self.point.loaded())
