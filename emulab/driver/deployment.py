"""A fresh ledger for one run, and which of its files each host gets."""

import json
from collections import defaultdict
from pathlib import Path

from evaluation import flags
from evaluation.point import Point
from evaluation.tool import run_fl

from .fleet import Fleet, archive
from .hosts import Site
from .preflight import Network
from .transport import in_parallel

# Within a host's directory.
CONFIG = "ledger/cluster.toml"
AUDITOR = "a0"


def create(fl: Path, directory: Path, point: Point, sites: list[Site], base_port: int) -> None:
    terms = {
        "players": point.players,
        # As in the paper.
        "f": 1 if point.players >= 3 else 0,
        "hosts": ",".join(site.address for site in sites),
        "base-port": base_port,
        **flags.ledger(point),
    }
    run_fl(fl, ["init", directory, *flags.spell(terms)])


def emulator(point: Point, network: Network) -> dict[str, object]:
    """What the point asks for and the testbed does not do."""
    settings: dict[str, object] = {}
    if point.delay_ms > network.delay_ms:
        settings["delay"] = f"{point.delay_ms - network.delay_ms:g}ms"
    if point.loss_percent != network.loss_percent:
        settings |= {"loss": f"{point.loss_percent:g}%", "burst": point.burst}
    if point.rate is not None and point.rate != network.rate:
        settings["rate"] = f"{point.rate:g}mbit"
    return settings


def tune(config: Path, point: Point, network: Network) -> None:
    """Edits the unsigned parts of a cluster.toml that `fl init` has just written."""

    def lines(settings: dict[str, object]) -> str:
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())

    tuning = lines({"pattern": point.mode, **point.tuning})
    text = replace_once(config.read_text(), 'pattern = "direct"\n', tuning)
    for name, rate in point.player_rates.items():
        line = f'name = "{name}"\n'
        text = replace_once(text, line, f'{line}emulator = {{ rate = "{rate:g}mbit" }}\n')
    config.write_text(f"{text}\n[emulator]\n{lines(emulator(point, network))}")


def replace_once(text: str, old: str, new: str) -> str:
    before, after = text.split(old)
    return before + new + after


def distribute(fleet: Fleet, directory: Path, point: Point, sites: list[Site]) -> None:
    """Each private key goes to its owner's host alone. The authority's goes nowhere."""
    owned: dict[str, list[str]] = defaultdict(list)
    owned[sites[0].player_host] += [f"keys/{AUDITOR}.key", f"data/{AUDITOR}"]
    for name, site in zip(point.names(), sites, strict=True):
        owned[site.player_host] += [f"keys/{name}.key", f"data/{name}"]
        owned[site.client_host].append(f"keys/{name}.client.key")

    def send(host: str) -> None:
        files = {f"ledger/{name}": directory / name for name in ["cluster.toml", *owned[host]]}
        script = "rm -rf ledger && umask 077 && tar -x --no-same-owner"
        fleet.run(host, script, "unpack its part of the ledger", archive(files))

    in_parallel(send, owned)
