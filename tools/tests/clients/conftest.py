"""One node on loopback for the whole run, and a fresh database for each test."""

import ctypes
import os
import re
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import pytest
import requests

HOST = "127.0.0.1"
PATIENCE_SECONDS = 60
PR_SET_PDEATHSIG = 1

os.environ.update(TZ="UTC", NO_PROXY=HOST, no_proxy=HOST)
time.tzset()


@dataclass(frozen=True)
class Node:
    port: int
    http_port: int
    line_port: int
    host: str = HOST
    user: str = "root"
    password: str = "taosdata"

    @property
    def url(self) -> str:
        return f"http://{self.host}:{self.http_port}"

    def dsn(self, database: str = "") -> str:
        return f"taosws://{self.user}:{self.password}@{self.host}:{self.http_port}/{database}"

    def sql(self, statement: str, database: str = "") -> list[list[Any]]:
        """The rows of a statement that must succeed, over REST."""
        url, login = f"{self.url}/rest/sql/{database}", (self.user, self.password)
        reply = requests.post(url, data=statement.encode(), auth=login, timeout=PATIENCE_SECONDS).json()
        assert reply["code"] == 0, f"{statement}: {reply}"
        return reply["data"]

    def serves(self) -> bool:
        try:
            return requests.get(f"{self.url}/-/ping", timeout=PATIENCE_SECONDS).ok
        except requests.ConnectionError:
            return False


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def die_with_parent() -> None:
    """A test that times out ends the run without any teardown."""
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


@pytest.fixture(scope="session")
def node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Node]:
    node, folder = Node(*free_ports(3)), tmp_path_factory.mktemp("node")
    flags = {
        "--data-dir": folder / "data",
        "--bind": node.host,
        "--port": node.port,
        "--http-port": node.http_port,
        "--line-port": node.line_port,
    }
    command = [os.environ["TIDEMILL_BINARY"], "serve", *(str(word) for flag in flags.items() for word in flag)]
    log = folder / "log"
    with log.open("wb") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, preexec_fn=die_with_parent)
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not node.serves():
            assert process.poll() is None and time.monotonic() < deadline, f"no node started:\n{log.read_text()}"
            time.sleep(0.05)
        yield node
        process.terminate()
        assert process.wait(PATIENCE_SECONDS) == 0, log.read_text()
        assert "panic" not in log.read_text(), log.read_text()
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def database(node: Node, request: pytest.FixtureRequest) -> Iterator[str]:
    """The name of an empty database that counts in milliseconds."""
    name = re.sub(r"\W", "_", request.node.name).lower()[:64]
    node.sql(f"CREATE DATABASE {name} KEEP 36500")
    yield name
    node.sql(f"DROP DATABASE IF EXISTS {name}")
