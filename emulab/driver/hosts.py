"""The host list: one line for each player, as `ADDRESS PLAYER-HOST [CLIENT-HOST]`."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from evaluation.point import Misuse

# No word can be taken for an option, or mean anything to a shell.
WORD = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.:@-]*")


@dataclass(frozen=True)
class Site:
    # Where the other players reach this one, on the experiment network.
    address: str
    # Where the driver logs in.
    player_host: str
    client_host: str

    def hosts(self) -> list[str]:
        return list(dict.fromkeys([self.player_host, self.client_host]))


def read_sites(path: Path) -> list[Site]:
    try:
        saved = path.read_bytes()
    except OSError as error:
        raise Misuse(f"cannot read {path}: {error.strerror}") from None
    is_utf16 = saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = saved.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    sites = []
    for number, line in enumerate(text.splitlines(), 1):
        words = line.partition("#")[0].split()
        if not words:
            continue
        if len(words) not in (2, 3) or not all(map(WORD.fullmatch, words)):
            raise Misuse(f"{path}:{number}: write ADDRESS PLAYER-HOST [CLIENT-HOST], not {line!r}")
        sites.append(Site(words[0], words[1], words[-1]))
    if not sites:
        raise Misuse(f"{path} lists no host")
    return sites


def all_hosts(sites: list[Site]) -> list[str]:
    return list(dict.fromkeys(host for site in sites for host in site.hosts()))
