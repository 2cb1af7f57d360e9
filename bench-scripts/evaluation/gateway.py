"""What fl-gateway adds to latency, and the rates of its writes. It needs wrk."""

import asyncio
import base64
import json
import random
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from .cli import parse_rows
from .failover.cluster import Cluster
from .flags import span, spell
from .point import TRANSACTION_BYTES, Failure
from .tool import parse_report

PAYLOAD = b"x" * TRANSACTION_BYTES
LIGHT_TX_RATE = 100
CONNECTIONS = 512
# A bulk request's transactions, and the requests in flight. Together they fill eight batches.
BULK, BULK_CONNECTIONS = 1024, 8
# It numbers its requests, and gives each a key if it is asked to.
WRK_SCRIPT = """
function init(arguments)
  wrk.method, wrk.body, is_keyed, number = "POST", io.open(arguments[1]):read("*a"), arguments[2], 0
  plain = wrk.format()
end
function request()
  number = number + 1
  return is_keyed and wrk.format(nil, nil, {["Idempotency-Key"] = is_keyed .. number}) or plain
end
"""

Figures = dict[str, float]


@contextmanager
def ledger(fl: Path, delay: str | None = None) -> Iterator[tuple[Cluster, str]]:
    """Four players on disk, and the URL of p0's gateway."""
    with tempfile.TemporaryDirectory() as logs, Cluster(fl, Path(logs)) as cluster:
        cluster.create(players=4)
        if delay:
            cluster.emulate({"delay": delay})
        cluster.start_the_rest()
        yield cluster, cluster.start_gateway()


def load(cluster: Cluster, duration: int, amount: dict[str, int]) -> str:
    settings = spell({**amount, "size": TRANSACTION_BYTES, "duration": span(duration)})
    return cluster.run("client", "--player=p0", "load", "--json", *settings)


async def post_at_random(url: str, duration: int, is_keyed: bool) -> float:
    """The median latency in milliseconds of an open loop, after a second of warm-up."""
    address = urlsplit(url)
    idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []

    async def post(number: int) -> float:
        link = idle.pop() if idle else await asyncio.open_connection(address.hostname, address.port)
        key = f"Idempotency-Key: {number}\r\n" if is_keyed else ""
        head = f"POST /v1/transactions HTTP/1.1\r\nHost: {address.netloc}\r\n{key}"
        start = time.perf_counter()
        link[1].write(f"{head}Content-Length: {len(PAYLOAD)}\r\n\r\n".encode() + PAYLOAD)
        answer = await link[0].readuntil(b"}")
        if not answer.startswith(b"HTTP/1.1 200"):
            raise Failure(f"the gateway answered {answer!r}")
        idle.append(link)
        return 1000 * (time.perf_counter() - start)

    posts = []
    for number in range((1 + duration) * LIGHT_TX_RATE):
        posts.append(asyncio.create_task(post(number)))
        await asyncio.sleep(random.expovariate(LIGHT_TX_RATE))
    latencies = await asyncio.gather(*posts)
    for _, writer in idle:
        writer.close()
    return median(latencies[LIGHT_TX_RATE:])


def latency(fl: Path, duration: int) -> Figures:
    """The three loads run at once, so that they share their epochs and the machine's noise."""
    # The difference is small beside the spread of the latencies, so it takes many of them.
    duration *= 4

    async def together(cluster: Cluster, url: str) -> tuple[str, float, float]:
        direct = asyncio.to_thread(load, cluster, duration, {"tx-rate": LIGHT_TX_RATE})
        plain, keyed = (post_at_random(url, duration, it) for it in (False, True))
        return await asyncio.gather(direct, plain, keyed)

    with ledger(fl, "20ms") as (cluster, url):
        report, plain, keyed = asyncio.run(together(cluster, url))
    direct = parse_report(report)["latency_ms"]["p50"]
    return {"direct_ms": direct, "added_ms": plain - direct, "added_with_key_ms": keyed - direct}


def wrk(root: Path, url: str, body: bytes, connections: int, duration: int, key: str = "") -> float:
    """Requests a second. Any answer but 200 is a failure."""
    script, payload = root / "post.lua", root / "body"
    script.write_text(WRK_SCRIPT)
    payload.write_bytes(body)
    flags = ["-t1", f"-c{connections}", f"-d{duration}s", "--timeout=30s", f"-s{script}"]
    command = ["wrk", *flags, url, "--", str(payload), *([key] if key else [])]
    output = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    rate = re.search(r"Requests/sec: +([\d.]+)", output)
    if not rate or "Non-2xx" in output or "Socket errors" in output:
        raise Failure(f"wrk failed: {output}")
    return float(rate[1])


def single(fl: Path, duration: int) -> Figures:
    with ledger(fl) as (cluster, url):
        route = f"{url}/v1/transactions"
        plain, keyed = (
            wrk(cluster.root, route, PAYLOAD, CONNECTIONS, duration, key) for key in ("", "k")
        )
    return {"posts_per_s": plain, "posts_with_key_per_s": keyed}


def bulk(fl: Path, duration: int) -> Figures:
    item = {"data_base64": base64.b64encode(PAYLOAD).decode()}
    body = json.dumps({"transactions": [item] * BULK}).encode()
    with ledger(fl) as (cluster, url):
        report = load(cluster, duration, {"outstanding": BULK * BULK_CONNECTIONS})
        plain, keyed = (
            BULK * wrk(cluster.root, f"{url}/v1/bulk", body, BULK_CONNECTIONS, duration, key)
            for key in ("", "k")
        )
        status = Path(f"/proc/{cluster.processes['gateway'].pid}/status").read_text()
    direct = parse_report(report)["tx_per_s"]
    return {
        "direct_tx_per_s": direct,
        "tx_per_s": plain,
        "of_direct": plain / direct,
        "of_direct_with_key": keyed / direct,
        "peak_memory_mb": int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6,
    }


ROWS = {"latency": latency, "single": single, "bulk": bulk}


def main() -> None:
    arguments = parse_rows(__doc__, "from a release build, with fl-gateway beside it", ROWS)
    repeats, duration = (1, 1) if arguments.quick else (5, 4)
    try:
        for name in arguments.rows or ROWS:
            runs = [ROWS[name](arguments.fl.resolve(), duration) for _ in range(repeats)]
            columns = {key: [run[key] for run in runs] for key in runs[0]}
            spreads = {
                key: {it.__name__: round(it(column), 2) for it in (median, min, max)}
                for key, column in columns.items()
            }
            print(json.dumps({"row": name, **spreads}), flush=True)
    except (Failure, OSError) as failure:
        sys.exit(f"gateway: {failure}")
