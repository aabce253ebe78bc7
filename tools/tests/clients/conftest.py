"""One node on loopback for the whole run, and a fresh database for each test."""

import ctypes
import os
import re
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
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


class Server:
    """A node's process, which can be killed and started again on the same folder and ports."""

    def __init__(self, folder: Path, *flags: str) -> None:
        self.node, self.log = Node(*free_ports(3)), folder / "log"
        self.endpoint = f"{HOST}:{self.node.port}"
        settings = {
            "--data-dir": folder / "data",
            "--bind": HOST,
            "--port": self.node.port,
            "--http-port": self.node.http_port,
            "--line-port": self.node.line_port,
        }
        words = (str(word) for setting in settings.items() for word in setting)
        self.command = [os.environ["TIDEMILL_BINARY"], "serve", *words, *flags]
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("TIDEMILL_")}
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> subprocess.Popen[bytes]:
        with self.log.open("ab") as output:
            process = subprocess.Popen(
                self.command, stdout=output, stderr=output, env=self.environment, preexec_fn=die_with_parent
            )
        self.process, deadline = process, time.monotonic() + PATIENCE_SECONDS
        while not self.node.serves():
            assert process.poll() is None and time.monotonic() < deadline, f"no node started:\n{self.log.read_text()}"
            time.sleep(0.05)
        return process

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            assert "panic" not in self.log.read_text(), self.log.read_text()


@pytest.fixture(scope="session")
def node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Node]:
    server = Server(tmp_path_factory.mktemp("node"))
    try:
        process = server.start()
        yield server.node
        process.terminate()
        assert process.wait(PATIENCE_SECONDS) == 0, server.log.read_text()
    finally:
        server.kill()


@pytest.fixture
def servers(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., Server]]:
    """Makes small nodes that have not run yet, from further flags."""
    with ExitStack() as stack:

        def make(*flags: str) -> Server:
            server = Server(tmp_path_factory.mktemp("node"), "--cores", "2", "--memory", "512MiB", *flags)
            stack.callback(server.kill)
            return server

        yield make


@pytest.fixture
def database(node: Node, request: pytest.FixtureRequest) -> Iterator[str]:
    """The name of an empty database that counts in milliseconds."""
    name = re.sub(r"\W", "_", request.node.name).lower()[:64]
    node.sql(f"CREATE DATABASE {name} KEEP 36500")
    yield name
    node.sql(f"DROP DATABASE IF EXISTS {name}")
