"""Backups in a real S3 API."""

import os
import random
import subprocess
from base64 import b85encode

import pytest
from object_service import ACCESS_KEY, SECRET_KEY, Moto, Proxy

ROWS = "SELECT cast(ts AS BIGINT), length(s), md5(s) FROM d.t"


@pytest.fixture
def proxy(tmp_path):
    moto = Moto(tmp_path / "moto.log")
    proxy = Proxy(moto, "backups")
    yield proxy
    proxy.stop()
    moto.stop()


def test_a_bucket_holds_backups_through_a_failed_one_and_damage_is_found(servers, proxy):
    server = servers()
    server.start()
    node = server.node

    def run(command, *flags, status=0, secret=SECRET_KEY):
        service = ["--object-endpoint", proxy.endpoint, "--object-access-key", ACCESS_KEY]
        words = [os.environ["TIDEMILL_BINARY"], command, "s3://backups/plant/one", "-P", str(node.port)]
        environment = server.environment | {"TIDEMILL_OBJECT_SECRET_KEY": secret}
        done = subprocess.run([*words, *service, *flags], env=environment, capture_output=True, text=True, check=False)
        printed = done.stdout + done.stderr
        assert done.returncode == status and SECRET_KEY not in printed, printed
        return printed

    node.sql("CREATE DATABASE d KEEP 36500 VGROUPS 1")
    node.sql("CREATE TABLE d.t (ts TIMESTAMP, s VARCHAR(60000))")
    noise = random.Random(1)
    for tens in range(14):
        rows = "".join(f"({tens}{ones}, '{b85encode(noise.randbytes(48_000)).decode()}')" for ones in range(10))
        node.sql(f"INSERT INTO d.t VALUES {rows}")
    wanted = node.sql(ROWS)
    assert "TIDEMILL_OBJECT_SECRET_KEY" in run("backup", status=1, secret="")
    assert not proxy.paths
    run("backup")
    assert all(key.startswith("plant/one/") for key in proxy.objects())

    node.sql("INSERT INTO d.t VALUES (1000000000, 'later')")
    proxy.fault = lambda method: "deny" if method == "PUT" and "manifest" in proxy.paths[-1] else None
    assert "AccessDenied" in run("backup", status=1)
    proxy.fault = lambda method: None
    run("restore", "--overwrite")
    assert node.sql(ROWS) == wanted
    assert any(not wanted_bytes.startswith("bytes=0-") for wanted_bytes in proxy.reads), "no piece took two requests"

    node.sql("DELETE FROM d.t WHERE ts > 0")
    assert "Removed 1 older" in run("backup", "--keep-last", "1")
    _manifest, piece, _other = sorted(proxy.objects())
    proxy.moto.client.put_object(Bucket="backups", Key=piece, Body=b"rot")
    assert "is damaged" in run("restore", "--overwrite", status=1)
    assert node.sql(ROWS) == wanted[:1]
