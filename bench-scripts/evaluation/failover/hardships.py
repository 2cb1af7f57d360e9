"""Every player follows the protocol and has a client, and none may be suspended."""

import signal
import time
from collections.abc import Callable
from dataclasses import replace

from ..point import Failure
from .cluster import Cluster, Emulator
from .faults import DISTANT, VICTIM
from .load import Load
from .outcome import Outcome, Row, Scale, observed

NO_CHANGE = "no change"
PAUSE_SECONDS = 5


def under_load(cluster: Cluster, meanwhile: Callable[[], None], saturate: bool = False) -> Outcome:
    cluster.start_the_rest()
    loads = [Load(cluster, player, saturate) for player in cluster.players]
    meanwhile()
    outcome = observed(cluster, [interval for load in loads for interval in load.stop()])
    return replace(outcome, is_met=not outcome.changes)


def saturation(players: int) -> Row:
    def run(cluster: Cluster, scale: Scale) -> Outcome:
        cluster.create(players)
        # On loopback, a longer run would fill most disks.
        return under_load(cluster, lambda: time.sleep(scale.watch / 4), saturate=True)

    return Row(f"saturation-{players}", f"saturation of {players} players", NO_CHANGE, run)


def network(name: str, event: str, common: Emulator, own: Emulator) -> Row:
    def run(cluster: Cluster, scale: Scale) -> Outcome:
        cluster.create()
        cluster.emulate(common, **{VICTIM: own})
        return under_load(cluster, lambda: time.sleep(scale.watch))

    return Row(name, event, NO_CHANGE, run)


def one_slow_sync(cluster: Cluster, scale: Scale) -> Outcome:
    def meanwhile() -> None:
        time.sleep(scale.margin)
        cluster.delay_syncs(1, once=True)
        time.sleep(1 + scale.margin)

    cluster.create()
    cluster.emulate(DISTANT)
    cluster.start_with_slow_disk(VICTIM)
    outcome = under_load(cluster, meanwhile)
    if (cluster.root / "once").exists():
        raise Failure("no sync was delayed: fl must be linked dynamically")
    return outcome


def pause(cluster: Cluster, scale: Scale) -> Outcome:
    def meanwhile() -> None:
        for seconds, number in ((scale.margin, signal.SIGSTOP), (PAUSE_SECONDS, signal.SIGCONT)):
            time.sleep(seconds)
            for process in cluster.processes.values():
                process.send_signal(number)
        time.sleep(scale.margin)

    cluster.create()
    return under_load(cluster, meanwhile)


def narrow_link(cluster: Cluster, scale: Scale) -> Outcome:
    cluster.create()
    cluster.emulate({**DISTANT, "rate": "100mbit"}, **{VICTIM: {"rate": "20mbit"}})
    outcome = under_load(cluster, lambda: time.sleep(scale.watch), saturate=True)
    paces = {player["name"]: player["pace"] for player in cluster.status()["players"]}
    reduced = [name for name, pace in paces.items() if pace < 1]
    is_met = reduced == [VICTIM] and not outcome.suspensions()
    return replace(outcome, is_met=is_met, note=f"it has {paces[VICTIM]:.0%} of its share")


ROWS = [
    *(saturation(players) for players in (4, 10, 16)),
    network("loss", "5% loss, 20ms", {**DISTANT, "loss": "5%"}, {}),
    # The emulator shapes only what a process sends, so one way carries the whole round trip.
    network(
        "far-player", "one player 150 ms away, the rest 5 ms", {"delay": "5ms"}, {"delay": "295ms"}
    ),
    Row("one-slow-sync", "one sync of 1 s, 20ms", NO_CHANGE, one_slow_sync),
    Row("pause", f"SIGSTOP of every process for {PAUSE_SECONDS} s", NO_CHANGE, pause),
    Row(
        "narrow-link",
        "saturation at 100 Mbit/s and 20ms, one player at 20 Mbit/s",
        "a smaller share, no suspension",
        narrow_link,
    ),
]
