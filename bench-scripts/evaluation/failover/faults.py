"""One player fails, while another player's client keeps up a light load."""

import signal
import time
from dataclasses import replace

from ..plan import DELAY_MS
from .cluster import Cluster, Emulator
from .load import Interval, Load, latency, recovery
from .outcome import Outcome, Row, Run, Scale, changes, observed

VICTIM, WITNESS = "p4", "p0"
LOOPBACK: Emulator = {}
DISTANT: Emulator = {"delay": f"{DELAY_MS}ms"}
NETWORKS = {"loopback": LOOPBACK, "20ms": DISTANT}
DELTA = 2
# In seconds, after a player has turned slow.
NORMAL_WITHIN = 15
HISTORY_TRANSACTION_BYTES = 60_000


def after(moment: float, intervals: list[Interval]) -> list[Interval]:
    return [interval for interval in intervals if interval.end > moment]


def warm_load(cluster: Cluster, player: str, scale: Scale) -> tuple[Load, float]:
    """A load that has been running for a while, and the time."""
    load = Load(cluster, player)
    time.sleep(scale.margin)
    return load, time.time()


def kill(name: str, network: str, limit: int, auditors: int = 1) -> Row:
    def run(cluster: Cluster, scale: Scale) -> Outcome:
        cluster.create(auditors=auditors)
        cluster.emulate(NETWORKS[network])
        cluster.start_the_rest()
        load, moment = warm_load(cluster, WITNESS, scale)
        cluster.kill(VICTIM, *(["a0"] if auditors > 1 else []))
        time.sleep(scale.margin)
        outcome = observed(cluster, after(moment, load.stop()))
        cause = cluster.player(VICTIM)["cause"]
        return replace(outcome, is_met=outcome.longest <= limit, note=f"cause: {cause}")

    also = f" and of one of {auditors} auditors" if auditors > 1 else ""
    return Row(name, f"`kill -9` of a player{also}, {network}", f"{limit} ms", run)


def restart(network: str, limit: int) -> Row:
    def run(cluster: Cluster, scale: Scale) -> Outcome:
        cluster.create()
        cluster.emulate(NETWORKS[network])
        cluster.start_the_rest()
        intervals, causes, players = [], [], cluster.players
        for victim, witness in zip(players, players[1:] + players[:1], strict=True):
            load, moment = warm_load(cluster, witness, scale)
            cluster.end(victim, signal.SIGTERM)
            time.sleep(scale.margin)
            causes.append(str(cluster.player(victim)["cause"]))
            cluster.start(victim)
            cluster.append(victim)
            intervals += after(moment, load.stop())
        outcome = observed(cluster, intervals)
        is_met = outcome.longest <= limit and set(causes) == {"left"}
        return replace(outcome, is_met=is_met, note=f"causes: {', '.join(causes)}")

    event = f"SIGTERM and a later start, of each player in turn, {network}"
    return Row(f"restart-{network}", event, f"{limit} ms, cause `left`", run)


def damage_first_segment(cluster: Cluster) -> None:
    segment = min((cluster.root / "data" / VICTIM).glob("*.segment"))
    with segment.open("r+b") as file:
        file.seek(HISTORY_TRANSACTION_BYTES // 2)
        file.write(b"damage" * 100)


def mend(command: str, limit: int) -> Row:
    def run(cluster: Cluster, scale: Scale) -> Outcome:
        cluster.create()
        cluster.start_the_rest()
        count = scale.history_bytes // HISTORY_TRANSACTION_BYTES
        cluster.append(VICTIM, HISTORY_TRANSACTION_BYTES, count)
        cluster.kill(*cluster.processes)
        cluster.emulate({"rate": "50mbit"})
        cluster.start_the_rest()
        for player in (VICTIM, WITNESS):
            cluster.append(player)
        # An idle ledger misses nobody, so the player keeps its seat while it is down.
        time.sleep(scale.margin)
        cluster.kill(VICTIM)
        damage_first_segment(cluster)
        cluster.run(command, "--name", VICTIM, *(["--force"] if command == "rejoin" else []))
        earlier, standing = len(changes(cluster)), cluster.player(VICTIM)["standing"]
        moment = time.time()
        cluster.start(VICTIM)
        load = Load(cluster, WITNESS)
        cluster.append(VICTIM)
        took = time.time() - moment
        time.sleep(scale.margin)
        outcome = observed(cluster, load.stop(), earlier)
        size = f"{scale.history_bytes / 1e6:.0f} MB"
        note = f"{standing} at its start, and served again after {took:.0f} s with {size}"
        return replace(outcome, is_met=outcome.longest <= limit and standing == "member", note=note)

    return Row(command, f"`fl {command}` of a seated player, 50 Mbit/s", f"{limit} ms", run)


def watch_recovery(cluster: Cluster, load: Load, moment: float, scale: Scale) -> Outcome:
    time.sleep(scale.watch)
    intervals = after(moment, load.stop())
    outcome, cause = observed(cluster, intervals), cluster.player(VICTIM)["cause"]
    normal_at, relapses = recovery(intervals, moment)
    if normal_at is None:
        return replace(outcome, note=f"cause: {cause}; not seen to be normal again")
    since = latency(cluster, after(normal_at, intervals))
    note = (
        f"cause: {cause}; normal after {normal_at - moment:.1f} s, "
        f"{f'slow again in {relapses} intervals' if relapses else 'and stays so'} "
        f"(median {since['p50']:.0f} ms, longest {since['max']:.0f} ms)"
    )
    return replace(outcome, is_met=normal_at - moment <= NORMAL_WITHIN and not relapses, note=note)


def lasting(name: str, event: str, run: Run) -> Row:
    return Row(name, f"{event}, {DELAY_MS}ms", f"normal within {NORMAL_WITHIN} s, for good", run)


def delay(means: str) -> Row:
    def run(cluster: Cluster, scale: Scale) -> Outcome:
        cluster.create()
        if means == "emulator":
            cluster.emulate(DISTANT, **{VICTIM: {"delay": f"{DELAY_MS + 900}ms"}})
        else:
            cluster.emulate(DISTANT)
            cluster.start(VICTIM, "--misbehave", "delay:900ms")
        cluster.start_the_rest()
        return watch_recovery(cluster, Load(cluster, WITNESS), time.time(), scale)

    return lasting(f"delay-{means}", f"a player's {means} delays all it sends by 900 ms", run)


def slow_disk(name: str, event: str, seconds: float) -> Row:
    def run(cluster: Cluster, scale: Scale) -> Outcome:
        cluster.create()
        cluster.emulate(DISTANT)
        cluster.start_with_slow_disk(VICTIM)
        cluster.start_the_rest()
        load, moment = warm_load(cluster, WITNESS, scale)
        cluster.delay_syncs(seconds)
        return watch_recovery(cluster, load, moment, scale)

    return lasting(name, event, run)


ROWS = [
    kill("kill-20ms", "20ms", 600),
    kill("kill-loopback", "loopback", 400),
    kill("kill-with-auditor", "20ms", 1000, auditors=4),
    restart("loopback", 100),
    restart("20ms", 300),
    mend("rejoin", 100),
    mend("repair", 100),
    delay("emulator"),
    delay("misbehaviour"),
    slow_disk("slow-syncs", "a player's syncs take 1.4Δ", 1.4 * DELTA),
    slow_disk("hung-sync", "a player's sync hangs", 86_400),
]
