"""One Prometheus scrapes a target of ours and writes to Tidemill. A second, which stores nothing, reads from it."""

import itertools
import json
import os
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import requests
from conftest import HOST, PATIENCE_SECONDS, die_with_parent, free_ports
from waiting import wait_for

DATABASE = "prometheus"
SCRAPES = 10
METRICS = r"""
# TYPE visits_total counter
visits_total{{door="front"}} {count}
visits_total{{door="front2",note="it's \\ \"潮\"\n"}} {count}e3
visits_total 7
pairs{{a="1",b="2"}} 0.30000000000000004
pairs{{a="1,b=2"}} -1e300
"""
QUERIES = [
    "visits_total[1m]",
    "pairs[1m]",
    '{job="own"}',
    'visits_total{door=~"front"}',
    'visits_total{door!~"front.+"}',
    'visits_total{door!="front"}',
    'visits_total{door=""}',
    r'{note="it\u0027s \\ \"潮\"\n"}',
    "max(rate(visits_total[1m]))",
]


class Target(BaseHTTPRequestHandler):
    counts = itertools.count()

    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.end_headers()
        self.wfile.write(METRICS.format(count=next(self.counts)).encode())

    def log_message(self, *_):
        pass


@contextmanager
def target():
    with HTTPServer((HOST, 0), Target) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"{HOST}:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def prometheus(folder, config):
    """Gives its URL. JSON is YAML too."""
    address, log = f"{HOST}:{free_ports(1)[0]}", folder / "log"
    (folder / "config").write_text(json.dumps(config))
    flags = ["--config.file=config", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    with log.open("wb") as output:
        command = [os.environ["PROMETHEUS_BINARY"], *flags]
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output, preexec_fn=die_with_parent)
    try:
        wait_for("Prometheus", lambda: requests.get(f"http://{address}/-/ready", timeout=PATIENCE_SECONDS).ok)
        yield f"http://{address}"
        assert not [line for line in log.read_text().splitlines() if "remote" in line and "level=error" in line]
    finally:
        process.kill()
        process.wait()
        print(log.read_text())


@pytest.fixture(scope="module")
def pair(node, tmp_path_factory):
    """The URLs of the writer and the reader, and a time up to which Tidemill has all that the writer has."""

    def remote(route):
        login = {"username": node.user, "password": node.password}
        return {"url": f"{node.url}/prometheus/v1/{route}/{DATABASE}", "basic_auth": login}

    def scraped():
        sql = "SELECT CAST(ts AS BIGINT) FROM metrics WHERE labels->'__name__' = 'up' AND v = 1 ORDER BY ts"
        seconds = [nanos / 1e9 for [nanos] in node.sql(sql, DATABASE)]
        return len(seconds) >= SCRAPES and seconds

    with target() as address:
        writing = {
            "scrape_configs": [
                {"job_name": "own", "scrape_interval": "250ms", "static_configs": [{"targets": [address]}]}
            ],
            "remote_write": [
                remote("remote_write")
                | {
                    "queue_config": {"batch_send_deadline": "100ms", "max_shards": 1},
                    "metadata_config": {"send_interval": "1s"},
                }
            ],
        }
        reading = {"remote_read": [remote("remote_read") | {"read_recent": True}]}
        with (
            prometheus(tmp_path_factory.mktemp("writer"), writing) as writer,
            prometheus(tmp_path_factory.mktemp("reader"), reading) as reader,
        ):
            # Samples are sent in their order, so those of the scrape before the last have all come.
            yield writer, reader, wait_for("samples", scraped)[-2]


def answer(url, query, time):
    reply = requests.get(f"{url}/api/v1/query", {"query": query, "time": time}, timeout=PATIENCE_SECONDS).json()
    assert reply["status"] == "success" and "warnings" not in reply, reply
    return sorted(reply["data"]["result"], key=lambda series: sorted(series["metric"].items()))


@pytest.mark.parametrize("query", QUERIES)
def test_promql_gives_the_same_from_tidemill_as_from_prometheus(pair, query):
    writer, reader, time = pair
    expected = answer(writer, query, time)
    assert expected and answer(reader, query, time) == expected
