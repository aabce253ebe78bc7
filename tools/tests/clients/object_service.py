"""Moto's S3 server on loopback, and a proxy before it that counts requests and can make them fail."""

import os
import ssl
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from conftest import HOST, PATIENCE_SECONDS, die_with_parent, free_ports

ACCESS_KEY, SECRET_KEY = "test-access-key", "test-secret-8f3a1c"

# So that neither moto nor boto3 looks for credentials or settings anywhere else.
os.environ.update(
    AWS_ACCESS_KEY_ID=ACCESS_KEY,
    AWS_SECRET_ACCESS_KEY=SECRET_KEY,
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)

import boto3  # noqa: E402


class Moto:
    def __init__(self, log: Path) -> None:
        [self.port] = free_ports(1)
        command = [sys.executable, "-m", "moto.server", "--host", HOST, "--port", str(self.port)]
        with log.open("wb") as output:
            self.process = subprocess.Popen(command, stdout=output, stderr=output, preexec_fn=die_with_parent)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while b"Running on" not in log.read_bytes():
            assert self.process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        self.client = boto3.client(
            "s3",
            endpoint_url=f"http://{HOST}:{self.port}",
            region_name="us-east-1",
            aws_access_key_id=ACCESS_KEY,
            aws_secret_access_key=SECRET_KEY,
        )

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


class Proxy(ThreadingHTTPServer):
    """`fault` names what becomes of a request, given its method: see `Relay`."""

    def __init__(self, moto: Moto, bucket: str, tls: ssl.SSLContext | None = None) -> None:
        super().__init__((HOST, 0), Relay)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.moto, self.bucket = moto, bucket
        self.endpoint = f"{'https' if tls else 'http'}://{HOST}:{self.server_port}"
        self.fault: Callable[[str], str | None] = lambda method: None
        # The ranges of the reads, and the paths of all requests.
        self.reads: list[str] = []
        self.paths: list[str] = []
        self.closing = threading.Event()
        moto.client.create_bucket(Bucket=bucket)
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.05}, daemon=True).start()

    def handle_error(self, request: object, client_address: object) -> None:
        """Nodes give requests up, and are killed."""

    def stop(self) -> None:
        self.closing.set()
        self.shutdown()
        self.server_close()

    def objects(self) -> dict[str, int]:
        """The size of each that holds rows."""
        listed = self.moto.client.list_objects_v2(Bucket=self.bucket).get("Contents", [])
        return {found["Key"]: found["Size"] for found in listed if not found["Key"].endswith("/tidemill")}


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Proxy

    def relay(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.paths.append(self.path)
        if "Range" in self.headers:
            self.server.reads.append(self.headers["Range"])
        match fault := self.server.fault(self.command):
            case "hang" | "drop":
                self.server.closing.wait(PATIENCE_SECONDS if fault == "hang" else 0)
                self.close_connection = True
            case "busy":
                self.answer(503, [], b"<Error><Code>SlowDown</Code></Error>")
            case "deny":
                self.answer(403, [], f"<Error><Code>AccessDenied</Code>{self.headers}</Error>".encode())
            case "redirect":
                self.answer(307, [("Location", f"{self.server.endpoint}/elsewhere")], b"")
            case _:
                self.forward(body, fault)

    def forward(self, body: bytes, fault: str | None) -> None:
        if fault == "garble":
            body = body[:-1] + bytes([body[-1] ^ 1])
        connection = HTTPConnection(HOST, self.server.moto.port, timeout=PATIENCE_SECONDS)
        connection.request(self.command, self.path, body, dict(self.headers))
        reply = connection.getresponse()
        headers = [header for header in reply.getheaders() if header[0].lower() not in ("connection", "content-length")]
        self.answer(reply.status, headers, reply.read(), is_cut=fault == "cut")
        connection.close()

    def answer(self, status: int, headers: list[tuple[str, str]], body: bytes, is_cut: bool = False) -> None:
        self.send_response_only(status)
        for name, value in [*headers, ("Content-Length", str(len(body)))]:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if is_cut else body)
        self.close_connection = is_cut

    do_GET = do_PUT = do_DELETE = relay
