"""The servers of the comparison: where each comes from, how it runs on loopback, and what it costs."""

import base64
import json
import os
import socket
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

PATIENCE_SECONDS = 300
# A server that uses less of a core than this has finished its background work.
IDLE_SHARE = 0.05


def output_of(*command: str | Path, folder: Path | None = None) -> str:
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def unpack(package: str, binary: str, peers: Path) -> tuple[Path, str]:
    """Gives the binary and its version. The package is not installed, because that would start a service."""
    folder = peers / package
    if not (folder / "version").exists():
        folder.mkdir(parents=True, exist_ok=True)
        if subprocess.run(["apt-get", "download", "-qq", package], cwd=folder, stdout=sys.stderr).returncode:
            sys.exit(f"cannot fetch Debian's package {package}; run `sudo apt-get update`, and try again")
        archive = max(folder.glob("*.deb"))
        output_of("dpkg-deb", "--extract", archive, folder)
        (folder / "version").write_text(output_of("dpkg-deb", "--field", archive, "Version"))
        archive.unlink()
    return folder / "usr/bin" / binary, (folder / "version").read_text()


def free_ports(count: int) -> list[int]:
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [held.getsockname()[1] for held in sockets]
    for held in sockets:
        held.close()
    return ports


class Server(ABC):
    """Runs from `with` to its end, with an empty database `bench`."""

    name: str
    ping_path: str
    headers: dict[str, str] = {}

    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary, self.folder, self.data = binary, folder, folder / "data"
        self.http_port, *self.other_ports = free_ports(3)
        self.origin = f"http://127.0.0.1:{self.http_port}"

    @staticmethod
    @abstractmethod
    def install(tidemill: Path, peers: Path) -> tuple[Path, str]: ...

    @abstractmethod
    def flags(self) -> list[str]: ...

    @abstractmethod
    def write_flags(self) -> list[str]: ...

    @abstractmethod
    def query_flags(self) -> list[str]: ...

    @abstractmethod
    def create_database(self) -> None: ...

    @abstractmethod
    def flush(self) -> None:
        """Starts to move all rows into their lasting files."""

    @abstractmethod
    def count_rows(self) -> int: ...

    def __enter__(self) -> Self:
        log = self.folder / "log"
        with log.open("wb") as file:
            command = [str(self.binary), *self.flags()]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
        try:
            deadline = time.monotonic() + PATIENCE_SECONDS
            while not self.is_up():
                if self.process.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"{self.name} did not start:\n{log.read_text()[-2000:]}")
                time.sleep(0.05)
            self.create_database()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        # Its data is thrown away, so it need not stop cleanly.
        self.process.kill()
        self.process.wait()

    def is_up(self) -> bool:
        try:
            self.call(self.ping_path)
        except OSError:
            return False
        return True

    def call(self, path: str, body: str | None = None) -> bytes:
        request = urllib.request.Request(self.origin + path, None if body is None else body.encode(), self.headers)
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(request, timeout=PATIENCE_SECONDS) as reply:
            return reply.read()

    def settle(self) -> None:
        self.flush()
        for _ in range(PATIENCE_SECONDS):
            before = self.cpu_seconds()
            time.sleep(1)
            if self.cpu_seconds() - before < IDLE_SHARE:
                return
        print(f"warning: {self.name} is still at work, so its CPU time and size are not final", file=sys.stderr)

    def cpu_seconds(self) -> float:
        user, system = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def peak_memory_bytes(self) -> int:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith("VmHWM:"))

    def stored_bytes(self) -> int:
        """Leaves out the logs, and the holes of sparse files."""
        paths = [path for path in self.data.rglob("*") if "wal" not in path.relative_to(self.data).parts]
        return sum(min(path.stat().st_size, path.stat().st_blocks * 512) for path in paths if path.is_file())


class Tidemill(Server):
    name = "tidemill"
    ping_path = "/-/ping"
    headers = {"Authorization": "Basic " + base64.b64encode(b"root:taosdata").decode()}

    @staticmethod
    def install(tidemill: Path, peers: Path) -> tuple[Path, str]:
        return tidemill, output_of(tidemill, "--version").split()[1]

    def ports(self) -> list[str]:
        return f"--port {self.other_ports[0]} --http-port {self.http_port}".split()

    def flags(self) -> list[str]:
        lines = ["--line-port", str(self.other_ports[1])]
        return ["serve", "--data-dir", str(self.data), "--bind", "127.0.0.1", *self.ports(), *lines]

    def write_flags(self) -> list[str]:
        return ["--url", f"{self.origin}/write?db=bench", "-p", "taosdata"]

    def query_flags(self) -> list[str]:
        return [*self.ports(), "-p", "taosdata", "-d", "bench", "--query-mode", "rest"]

    def sql(self, statement: str) -> list[list[Any]]:
        reply = json.loads(self.call("/rest/sql", statement))
        return reply["data"] if reply["code"] == 0 else sys.exit(f"{statement}: {reply['desc']}")

    def create_database(self) -> None:
        self.sql("CREATE DATABASE bench PRECISION 'ns' KEEP 36500 CACHEMODEL 'both'")

    def flush(self) -> None:
        self.sql("FLUSH DATABASE bench")

    def count_rows(self) -> int:
        return self.sql("SELECT count(usage_user) FROM bench.cpu")[0][0]


class VictoriaMetrics(Server):
    """It keeps no log, and sends no telemetry."""

    name = "victoriametrics"
    ping_path = "/health"

    @staticmethod
    def install(tidemill: Path, peers: Path) -> tuple[Path, str]:
        return unpack("victoria-metrics", "victoria-metrics", peers)

    def flags(self) -> list[str]:
        address = f"-httpListenAddr=127.0.0.1:{self.http_port}"
        limits = ["-search.maxUniqueTimeseries=100000000", f"-search.maxQueryDuration={PATIENCE_SECONDS}s"]
        return [f"-storageDataPath={self.data}", address, "-retentionPeriod=100y", *limits]

    def write_flags(self) -> list[str]:
        return ["--url", f"{self.origin}/write"]

    def query_flags(self) -> list[str]:
        return ["--promql-url", f"{self.origin}/api/v1/query_range?nocache=1"]

    def create_database(self) -> None:
        """It has none."""

    def flush(self) -> None:
        self.call("/internal/force_flush")
        self.call("/internal/force_merge")

    def count_rows(self) -> int:
        query = {"query": "sum(count_over_time(cpu_usage_user[10y]))", "time": "2025-01-01T00:00:00Z", "nocache": 1}
        results = json.loads(self.call("/api/v1/query", urllib.parse.urlencode(query)))["data"]["result"]
        return sum(int(result["value"][1]) for result in results)


class InfluxDB(Server):
    """It syncs its log before it acknowledges."""

    name = "influxdb"
    ping_path = "/ping"
    # It cannot be told to flush, but does so once it has had no writes for this long.
    COLD_SECONDS = 5

    @staticmethod
    def install(tidemill: Path, peers: Path) -> tuple[Path, str]:
        return unpack("influxdb", "influxd", peers)

    def flags(self) -> list[str]:
        # Debian's build and upstream's have different switches for telemetry.
        configuration = f"""
            reporting-enabled = false
            reporting-disabled = true
            bind-address = "127.0.0.1:{self.other_ports[0]}"
            [http]
            bind-address = "127.0.0.1:{self.http_port}"
            log-enabled = false
            [monitor]
            store-enabled = false
            [meta]
            dir = {json.dumps(str(self.data / "meta"))}
            [data]
            dir = {json.dumps(str(self.data / "data"))}
            wal-dir = {json.dumps(str(self.data / "wal"))}
            query-log-enabled = false
            max-series-per-database = 0
            max-values-per-tag = 0
            cache-max-memory-size = "8g"
            cache-snapshot-write-cold-duration = "{self.COLD_SECONDS}s"
            compact-full-write-cold-duration = "{self.COLD_SECONDS}s"
        """
        (self.folder / "influxdb.conf").write_text(configuration)
        return ["-config", str(self.folder / "influxdb.conf")]

    def write_flags(self) -> list[str]:
        return ["--url", f"{self.origin}/write?db=bench"]

    def query_flags(self) -> list[str]:
        return ["--influxql-url", f"{self.origin}/query?db=bench"]

    def query(self, statement: str) -> dict[str, Any]:
        return json.loads(self.call("/query?db=bench", urllib.parse.urlencode({"q": statement})))["results"][0]

    def create_database(self) -> None:
        self.query("CREATE DATABASE bench")

    def flush(self) -> None:
        time.sleep(2 * self.COLD_SECONDS + 2)

    def count_rows(self) -> int:
        return sum(
            series["values"][0][1] for series in self.query("SELECT count(usage_user) FROM cpu").get("series", [])
        )


SERVERS: dict[str, type[Server]] = {server.name: server for server in (Tidemill, VictoriaMetrics, InfluxDB)}
