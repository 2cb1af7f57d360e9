#!/usr/bin/env python3
"""Pays through fl-gateway exactly once, and follows the ledger. It needs no package.

    examples/pay.py pay invoice-17 'alice pays bob 5'
    examples/pay.py follow 0

FL_GATEWAY is the gateway's URL, and FL_TOKEN a bearer token if it takes one.
"""

import base64
import json
import os
import sys
import time
from collections.abc import Iterator
from http.client import HTTPException, HTTPResponse
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

GATEWAY = os.environ.get("FL_GATEWAY", "http://127.0.0.1:8100")
# Full, not available, and outcome unknown.
PASSING = {429, 503, 504}


def ask(path: str, headers: dict[str, str], body: bytes | None = None) -> HTTPResponse:
    if token := os.environ.get("FL_TOKEN"):
        headers = {**headers, "Authorization": f"Bearer {token}"}
    request = Request(GATEWAY + path, body, headers)
    response: HTTPResponse = build_opener(ProxyHandler({})).open(request, timeout=90)
    return response


def wait_after(error: Exception) -> None:
    """Exits if another try would fail in the same way."""
    if isinstance(error, HTTPError) and error.code not in PASSING:
        sys.exit(f"refused with {error.code}: {error.read()!r}")
    print(f"trying again: {error}", file=sys.stderr)
    time.sleep(1)


def pay(key: str, payment: bytes) -> Any:
    """The key is what makes it safe to try again, so it must name the payment and not the try."""
    while True:
        try:
            with ask("/v1/transactions", {"Idempotency-Key": key}, payment) as answer:
                return json.load(answer)
        except (OSError, HTTPException) as error:
            wait_after(error)


def follow(position: int) -> Iterator[Any]:
    """Every transaction from `position` on, once and in order."""
    while True:
        try:
            with ask(f"/v1/events?from={position}", {}) as stream:
                for line in stream:
                    if line.startswith(b"event: problem"):
                        raise ConnectionError(stream.readline())
                    if line.startswith(b"data: ") and line.endswith(b"\n"):
                        yield json.loads(line.removeprefix(b"data: "))
                        position += 1
        except (OSError, HTTPException) as error:
            wait_after(error)


def main() -> None:
    match sys.argv[1:]:
        case ["pay", key, payment] if key.isascii() and key.isprintable():
            print(json.dumps(pay(key, os.fsencode(payment))))
        case ["follow", position] if position.isdecimal():
            for it in follow(int(position)):
                print(it["position"], it["player"], base64.b64decode(it["data_base64"]), flush=True)
        case _:
            print(__doc__, file=sys.stderr)
            sys.exit(2)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
