"""fl-gateway against other people's programs: a browser, schemathesis, OpenSSL and promtool."""

import json
import os
import shutil
import signal
import ssl
import subprocess
import sys
import tempfile
import unittest
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import Page, expect, sync_playwright

from evaluation.failover.cluster import Cluster
from evaluation.provenance import REPOSITORY

FL = Path(os.environ["FL"])
READ, WRITE = "a-token-that-reads", "a-token-that-writes"
HOSTILE = "<img src=x onerror=\"document.title='owned'\"><script>document.title='owned'</script>"
QUIET_BROWSER = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
expect.set_options(timeout=60_000)


class Gateway(unittest.TestCase):
    def start(self, players: int = 1) -> Cluster:
        logs = Path(self.enterContext(tempfile.TemporaryDirectory()))
        cluster = self.enterContext(Cluster(FL, logs))
        cluster.create(players=players)
        cluster.start_the_rest()
        return cluster

    def token_flags(self, cluster: Cluster) -> list[str]:
        for kind, token in (("read", READ), ("write", WRITE)):
            (cluster.root / kind).write_text(token)
        return [f"--{kind}-tokens={cluster.root / kind}" for kind in ("read", "write")]

    def ask(self, connection: HTTPConnection, path: str, token: str, body: bytes | None) -> bytes:
        self.addCleanup(connection.close)
        headers = {"Authorization": f"Bearer {token}"}
        connection.request("GET" if body is None else "POST", path, body, headers)
        answer = connection.getresponse()
        self.assertEqual(answer.status, 200)
        return answer.read()

    def page(self) -> Page:
        chromium = self.enterContext(sync_playwright()).chromium
        browser = chromium.launch(executable_path=shutil.which("chromium"), args=QUIET_BROWSER)
        self.addCleanup(browser.close)
        return browser.new_page(viewport={"width": 1100, "height": 900})

    def test_the_page_is_live_and_transactions_stay_text(self) -> None:
        cluster = self.start(players=4)
        url = cluster.start_gateway(*self.token_flags(cluster))
        page, asked, errors = self.page(), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(url)
        page.get_by_label("Read token").fill(WRITE)
        page.keyboard.press("Enter")
        expect(page.locator("#state")).to_have_text("That token may not read.")
        page.get_by_label("Read token").fill(READ)
        page.keyboard.press("Enter")
        expect(page.locator("#latest")).to_have_text("None so far.")

        cluster.append("p1", size=9, count=4)
        connection = HTTPConnection(urlsplit(url).netloc)
        for body in (b"\xff\x00", "a\u202eb\n".encode(), b"x" * 60_000, HOSTILE.encode()):
            self.ask(connection, "/v1/transactions", WRITE, body)
        data = page.locator("#latest .data")
        expect(data.first).to_have_text(HOSTILE)
        self.assertEqual(data.all_inner_texts()[2:4], ["a\\u{202e}b\\n", "(2 bytes) ff 00"])
        self.assertEqual((page.title(), page.locator("#latest td *").count()), ("FairLedger", 0))
        expect(page.locator("#players tr").nth(1)).to_contain_text("25.0%50.0%")
        expect(page.locator("#latency")).to_contain_text("ms")

        cluster.end("p3", signal.SIGTERM)
        expect(page.locator("#changes")).to_contain_text("p3 was suspended without blame")
        expect(page.locator("#players tr").nth(3)).to_contain_text("suspended")
        if picture := os.environ.get("SCREENSHOT"):
            page.screenshot(path=picture, full_page=True)
        cluster.kill("gateway")
        expect(page.locator("#state")).to_have_text("The gateway does not answer.")
        self.assertEqual(([it for it in asked if not it.startswith(url)], errors), ([], []))

    def test_a_page_of_another_origin_cannot_write(self) -> None:
        cluster = self.start()
        url, page = cluster.start_gateway(), self.page()
        post = "url => fetch(url, {method: 'POST', mode: 'no-cors', body: 'pay'}).then(() => 0)"
        # The same gateway under another name is another origin.
        for origin, committed in ((url.replace("127.0.0.1", "localhost"), 0), (url, 1)):
            page.goto(f"{origin}/healthz")
            page.evaluate(post, f"{url}/v1/transactions")
            self.assertEqual(cluster.status()["transactions"], committed)

    def test_the_api_is_as_its_document_says(self) -> None:
        cluster = self.start()
        cluster.append("p0", count=20)
        url = cluster.start_gateway()
        command = [
            *(Path(sys.executable).with_name("schemathesis"), "--no-color"),
            *("--config-file", Path(__file__).with_name("schemathesis.toml")),
            *("run", f"{url}/openapi.json"),
        ]
        done = subprocess.run(command, cwd=cluster.root, capture_output=True, text=True)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)

    def test_tls_serves_openssl_and_prometheus_takes_the_metrics(self) -> None:
        cluster = self.start()
        certificate, key = cluster.root / "cert.pem", cluster.root / "key.pem"
        make = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
        files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
        subprocess.run([*make.split(), *files], check=True, capture_output=True)
        flags = [f"--tls-cert={certificate}", f"--tls-key={key}", *self.token_flags(cluster)]
        address = urlsplit(cluster.start_gateway(*flags)).netloc
        secure = HTTPSConnection(address, context=ssl.create_default_context(cafile=certificate))
        receipt = json.loads(self.ask(secure, "/v1/transactions", WRITE, b"pay"))
        self.assertEqual(receipt["position"], 0)
        with self.assertRaises(Exception):  # noqa: B017 (a reset, or a TLS alert for a status line)
            self.ask(HTTPConnection(address), "/v1/transactions", WRITE, b"pay")
        self.assertEqual(cluster.status()["transactions"], 1)
        page = self.ask(secure, "/metrics", READ, None)
        checked = subprocess.run(["promtool", "check", "metrics"], input=page, capture_output=True)
        # It lints by the older format, where a counter's help is under the name with `_total`.
        complaints = checked.stderr.decode().splitlines()
        self.assertEqual([it for it in complaints if not it.endswith("_total no help text")], [])

    def test_the_example_pays_once_and_follows_through_a_killed_gateway(self) -> None:
        cluster = self.start()
        url = cluster.start_gateway()

        def example(*arguments: str) -> "subprocess.Popen[str]":
            command = [sys.executable, REPOSITORY / "examples/pay.py", *arguments]
            environment, pipe = {**os.environ, "FL_GATEWAY": url}, subprocess.PIPE
            process = subprocess.Popen(
                command, env=environment, stdout=pipe, stderr=pipe, text=True
            )
            self.enterContext(process)
            self.addCleanup(process.kill)
            return process

        follower = example("follow", "0")
        first = example("pay", "17", "alice pays bob 5").communicate(timeout=60)[0]
        assert follower.stdout
        self.assertEqual(follower.stdout.readline(), "0 p0 b'alice pays bob 5'\n")
        cluster.kill("gateway")
        again = example("pay", "17", "alice pays bob 5")
        cluster.start_gateway(listen=urlsplit(url).netloc)
        self.assertEqual(again.communicate(timeout=60)[0], first)
        self.assertIn("422", example("pay", "17", "alice pays bob 6").communicate(timeout=60)[1])
        example("pay", "18", "bob pays carol 2")
        self.assertEqual(follower.stdout.readline(), "1 p0 b'bob pays carol 2'\n")

    def test_the_benchmark_runs(self) -> None:
        command = [sys.executable, REPOSITORY / "bench-scripts/gateway", FL, "--quick", "single"]
        done = subprocess.run(command, capture_output=True, text=True)
        self.assertEqual(done.returncode, 0, done.stderr)
        self.assertGreater(json.loads(done.stdout)["posts_with_key_per_s"]["median"], 0)
