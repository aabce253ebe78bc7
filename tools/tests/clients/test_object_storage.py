"""The coldest tier against a real S3 API."""

import datetime
import ipaddress
import itertools
import shutil
import ssl
import subprocess
import time

import pytest
import requests
from conftest import HOST, PATIENCE_SECONDS
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from object_service import ACCESS_KEY, SECRET_KEY, Moto, Proxy

DAY = 86_400_000
# A midnight 40 days ago.
OLD = (int(time.time() * 1000) // DAY - 40) * DAY
ROWS = "SELECT cast(ts AS BIGINT), v FROM d.t ORDER BY ts"
BUCKETS = (f"bucket-{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def moto(tmp_path_factory):
    moto = Moto(tmp_path_factory.mktemp("moto") / "log")
    yield moto
    moto.stop()


@pytest.fixture
def proxy(moto):
    proxy = Proxy(moto, next(BUCKETS))
    yield proxy
    proxy.stop()


@pytest.fixture
def started(servers):
    """Starts a node that has the proxy as its object storage."""
    made = []

    def start(proxy, *flags, before=lambda server: None):
        server = servers("--object-endpoint", proxy.endpoint, "--object-prefix", "plant/one", *flags)
        server.environment.update(
            TIDEMILL_OBJECT_BUCKET=proxy.bucket,
            TIDEMILL_OBJECT_ACCESS_KEY=ACCESS_KEY,
            TIDEMILL_OBJECT_SECRET_KEY=SECRET_KEY,
        )
        made.append(server)
        before(server)
        server.start()
        return server

    yield start
    assert all(SECRET_KEY not in server.log.read_text() for server in made)


def until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def refusal(server, statement):
    node = server.node
    reply = requests.post(f"{node.url}/rest/sql", data=statement, auth=(node.user, node.password), timeout=60).json()
    assert reply["code"] != 0, statement
    return reply["desc"]


def restart(server):
    """Also empties the cache."""
    server.kill()
    server.start()


def check(server, *flags):
    server.kill()
    folder = server.command[server.command.index("--data-dir") + 1]
    settings = server.command[server.command.index("--object-endpoint") :][:4]
    command = [server.command[0], "check", "--data-dir", folder, *settings, *flags]
    return subprocess.run(command, env=server.environment, capture_output=True, text=True, timeout=PATIENCE_SECONDS)


def write(server, rows):
    server.node.sql("INSERT INTO d.t USING d.s TAGS (1) VALUES " + "".join(f"({ts}, {v})" for ts, v in rows.items()))
    return rows


def fill(server, options=""):
    """Three old file sets, and a row of today."""
    server.node.sql(f"CREATE DATABASE d VGROUPS 1 DURATION 1d SS_KEEPLOCAL 30d {options}")
    server.node.sql("CREATE STABLE d.s (ts TIMESTAMP, v INT) TAGS (g INT)")
    rows = write(server, {OLD + n * DAY // 500: n * n % 977 for n in range(1500)} | {OLD + 40 * DAY: -1})
    server.node.sql("FLUSH DATABASE d")
    return rows


def listed(rows):
    return [list(row) for row in sorted(rows.items())]


def segment_bytes(server):
    return sum(path.stat().st_size for path in server.log.parent.glob("data/vnode/*/*.seg"))


def test_old_rows_take_late_rows_deletions_and_compaction_until_they_expire(proxy, started):
    server = started(proxy)
    node, rows = server.node, fill(server)
    daily = f"SELECT sum(v), last(v) FROM d.s WHERE ts < {OLD + 3 * DAY} INTERVAL(6h)"
    node.sql("CREATE TSMA hourly ON d.s FUNCTION(sum(v), last(v)) INTERVAL(1h)")
    until(lambda: "blocks_decoded=0 " in str(node.sql(f"EXPLAIN ANALYZE {daily}")))
    sums = node.sql(daily)
    node.sql("SSMIGRATE DATABASE d")
    first = proxy.objects()
    assert len(first) == 3 and all(key.startswith("plant/one/") for key in first)
    assert node.sql("SELECT ss > 0 FROM information_schema.ins_disk_usage") == [[True]]
    assert "SS_KEEPLOCAL 30d" in node.sql("SHOW CREATE DATABASE d")[0][1]
    assert SECRET_KEY not in str(node.sql("SHOW VARIABLES"))

    restart(server)
    proxy.reads.clear()
    assert node.sql("SELECT count(*), max(v) FROM d.s") == [[len(rows), max(rows.values())]]
    assert node.sql(daily) == sums and proxy.reads == []
    assert node.sql(ROWS) == listed(rows) == node.sql(ROWS) and len(proxy.reads) == 3

    rows |= write(server, {OLD: 1000, OLD + 1: 1001})
    node.sql(f"DELETE FROM d.t WHERE ts >= {OLD + DAY} AND ts < {OLD + DAY + DAY // 2}")
    rows = {ts: v for ts, v in rows.items() if not OLD + DAY <= ts < OLD + DAY + DAY // 2}
    assert node.sql(ROWS) == listed(rows)
    node.sql("COMPACT DATABASE d")
    node.sql("TRIM DATABASE d")
    until(lambda: len(now := proxy.objects()) == 3 and len(now.keys() & first.keys()) == 1)
    restart(server)
    assert node.sql(ROWS) == listed(rows)

    node.sql("ALTER DATABASE d KEEP 38d")
    until(lambda: len(proxy.objects()) == 1)
    node.sql("DROP DATABASE d")
    until(lambda: not proxy.objects())


def test_a_large_segment_leaves_the_disk_and_is_read_in_few_ranges(proxy, started):
    server = started(proxy, "--object-timeout", "60")
    node = server.node
    node.sql("CREATE DATABASE d VGROUPS 1 SS_KEEPLOCAL 20d COMP 0 MAXROWS 200")
    node.sql("CREATE TABLE d.t (ts TIMESTAMP, v INT, text VARCHAR(2000))")
    for start in range(0, 5000, 500):
        node.sql(
            "INSERT INTO d.t VALUES " + "".join(f"({OLD + n}, {n}, '{n:02000}')" for n in range(start, start + 500))
        )
    node.sql("FLUSH DATABASE d")
    before = segment_bytes(server)
    node.sql("TRIM DATABASE d")
    assert len(proxy.objects()) == 3 and before > 10_000_000 and segment_bytes(server) < before / 100

    proxy.reads.clear()
    assert node.sql(f"SELECT v FROM d.t WHERE ts = {OLD + 4321}") == [[4321]]
    [(first, last)] = (map(int, read.removeprefix("bytes=").split("-")) for read in proxy.reads)
    assert last - first < 300_000
    assert node.sql("SELECT count(*) FROM d.t WHERE cast(substr(text, 1991) AS INT) = v") == [[5000]]
    assert len(proxy.reads) < 40

    assert check(server).returncode == 0
    lost = sorted(proxy.objects())[1]
    proxy.moto.client.delete_object(Bucket=proxy.bucket, Key=lost)
    salvaged = check(server, "--salvage")
    assert salvaged.returncode == 0 and lost.removeprefix("plant/one/") in salvaged.stdout, salvaged
    server.start()
    [[kept]] = node.sql("SELECT count(*) FROM d.t WHERE cast(substr(text, 1991) AS INT) = v")
    assert 2500 <= kept < 3000


def test_an_outage_fails_only_what_needs_the_store(proxy, started):
    server = started(proxy, "--object-timeout", "2")
    node, rows = server.node, fill(server)
    for fault, cause in [("garble", "back changed"), ("deny", "AccessDenied")]:
        proxy.fault = lambda method, fault=fault: fault if method == "PUT" else None
        assert cause in refusal(server, "TRIM DATABASE d")
    proxy.fault = lambda method: "drop"
    assert node.sql(ROWS) == listed(rows)
    proxy.fault = lambda method: None
    node.sql("TRIM DATABASE d")
    until(lambda: len(proxy.objects()) == 3)

    proxy.fault = lambda method: "drop"
    assert check(server, "--salvage").returncode == 1
    server.start()
    faults = {"busy": "SlowDown", "deny": "AccessDenied", "hang": "within 2 s", "redirect": "307", "cut": ""}
    for fault, cause in faults.items():
        proxy.fault = lambda method, fault=fault: fault
        error = refusal(server, ROWS)
        assert "object storage" in error and cause in error and "Signature" not in error, error
        rows |= write(server, {OLD + len(rows): 7})
        node.sql("FLUSH DATABASE d")
        assert node.sql("SELECT v FROM d.t WHERE ts > now - 30d") == [[-1]]
    assert "/elsewhere" not in proxy.paths

    passing = itertools.cycle(["busy", "cut", "drop", None])
    reads = len(proxy.reads)
    proxy.fault = lambda method: None if len(proxy.reads) > reads + 3 else next(passing)
    assert node.sql(ROWS) == listed(rows)

    proxy.fault = lambda method: "hang"
    server.command[-1] = "3600"
    restart(server)
    asked = len(proxy.reads)
    with pytest.raises(requests.Timeout):
        requests.post(f"{node.url}/rest/sql", data=ROWS, auth=(node.user, node.password), timeout=1)
    until(lambda: len(proxy.reads) > asked)
    node.sql("DROP DATABASE d")
    server.process.terminate()
    assert server.process.wait(PATIENCE_SECONDS) == 0
    proxy.fault = lambda method: None
    server.start()
    until(lambda: not proxy.objects())


def test_replicas_that_are_moved_or_rebuilt_get_objects_of_their_own(proxy, started):
    first = started(proxy)
    node, rows = first.node, fill(first)
    node.sql("TRIM DATABASE d")

    def enrol(server):
        node.sql(f"CREATE DNODE '{server.endpoint}'")

    def owners():
        return sorted(key.split("/")[3] for key in proxy.objects())

    def is_settled():
        return node.sql("SHOW TRANSACTIONS") == [] and node.sql("SHOW CLUSTER ALIVE") == [[1]]

    second, third = (started(proxy, "--first-ep", first.endpoint, before=enrol) for _ in range(2))
    node.sql("ALTER DATABASE d REPLICA 3")
    until(lambda: is_settled() and owners() == list("111222333"))

    before = proxy.objects()
    third.kill()
    for folder in third.log.parent.glob("data/vnode/*"):
        shutil.rmtree(folder)
    third.start()
    until(lambda: is_settled() and owners() == list("111222333") and len(proxy.objects().keys() - before) == 3)

    # Another replica answers for the one that has lost an object, which is then rebuilt.
    [[leader]] = node.sql("SELECT dnode_id FROM information_schema.ins_vnodes WHERE status = 'leader'")
    lost = next(key for key in proxy.objects() if key.split("/")[3] == str(leader))
    proxy.moto.client.delete_object(Bucket=proxy.bucket, Key=lost)
    assert node.sql("SELECT count(*) FROM d.t WHERE v % 2 = 1") == [[sum(v > 0 and v % 2 for v in rows.values())]]
    until(lambda: is_settled() and owners() == list("111222333"))

    node.sql("ALTER DATABASE d REPLICA 1")
    until(is_settled)
    [[vgroup]] = node.sql("SELECT vgroup_id FROM information_schema.ins_vgroups")
    node.sql(f"REDISTRIBUTE VGROUP {vgroup} DNODE 3")
    until(lambda: is_settled() and owners() == list("333"))
    assert second.node.sql(ROWS) == listed(rows)

    # The others clear up after a node that has left.
    node.sql("DROP DNODE 3")
    until(lambda: node.sql("SHOW TRANSACTIONS") == [])
    third.kill()
    until(lambda: owners() in (list("111"), list("222")))
    assert node.sql(ROWS) == listed(rows)


def test_the_halves_of_a_split_share_objects_until_each_has_its_own(proxy, started):
    server = started(proxy)
    node, everything = server.node, "SELECT tbname, cast(ts AS BIGINT), v FROM d.s ORDER BY 1, 2"
    fill(server)
    node.sql("INSERT INTO " + " ".join(f"d.u{n} USING d.s TAGS (2) VALUES ({OLD + n}, {n})" for n in range(20)))
    node.sql("FLUSH DATABASE d")
    node.sql("TRIM DATABASE d")
    rows, shared = node.sql(everything), proxy.objects()

    proxy.fault = lambda method: "deny" if method == "PUT" else None
    [[vgroup]] = node.sql("SELECT vgroup_id FROM information_schema.ins_vgroups")
    node.sql(f"SPLIT VGROUP {vgroup}")
    until(lambda: node.sql("SHOW TRANSACTIONS") == [] and not (server.log.parent / f"data/vnode/{vgroup}").exists())
    restart(server)
    assert node.sql(everything) == rows

    proxy.fault = lambda method: None
    node.sql("COMPACT DATABASE d")
    node.sql("TRIM DATABASE d")
    # Only the first day has rows in both halves.
    until(lambda: len(now := proxy.objects()) == 4 and len(now.keys() & shared.keys()) == 2)
    restart(server)
    assert node.sql(everything) == rows
    node.sql("DROP DATABASE d")
    until(lambda: not proxy.objects())


def test_settings_come_from_the_file_and_the_certificate_is_verified(moto, servers, tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "store")])
    day, pem = datetime.timedelta(days=1), serialization.Encoding.PEM
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))])
    (tmp_path / "store.pem").write_bytes(
        builder.add_extension(address, False).sign(key, hashes.SHA256()).public_bytes(pem)
    )
    (tmp_path / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "store.pem", tmp_path / "key.pem")
    proxy, file = Proxy(moto, next(BUCKETS), tls), tmp_path / "taos.cfg"
    settings = f"objectEndpoint {proxy.endpoint}\nobjectBucket {proxy.bucket}\n"
    settings += f"objectAccessKey {ACCESS_KEY}\nobjectSecretKey {SECRET_KEY}\n"
    try:
        file.write_text(settings + "objectCa store.pem")
        server = servers("-c", str(file))
        server.start()
        rows = fill(server)
        server.node.sql("TRIM DATABASE d")
        assert server.node.sql(ROWS) == listed(rows) and len(proxy.objects()) == 3
        for text, cause in [(settings, "certificate"), ("", "--object-endpoint")]:
            file.write_text(text)
            restart(server)
            assert cause in refusal(server, ROWS)
    finally:
        proxy.stop()
