"""taos-ws-py's Consumer, unchanged, on one node and on three."""

import multiprocessing
import re
import time
from pathlib import Path

import pytest
import taosws

T0 = 1_700_000_000_000
PATIENCE_SECONDS = 40


def subscribe(node, topic, **options):
    settings = {
        "td.connect.websocket.scheme": "ws",
        "td.connect.ip": node.host,
        "td.connect.port": node.http_port,
        "td.connect.user": node.user,
        "td.connect.pass": node.password,
        "group.id": "g",
        "auto.offset.reset": "earliest",
        "enable.auto.commit": "false",
        "session.timeout.ms": "2000",
    }
    consumer = taosws.Consumer(settings | {name.replace("_", "."): value for name, value in options.items()})
    consumer.subscribe([topic])
    return consumer


def rows_of(message):
    return [tuple(row) for block in message or [] for row in block.fetchall()]


def take(consumer, count, commits=True):
    rows, deadline = [], time.monotonic() + PATIENCE_SECONDS
    while len(rows) < count:
        assert time.monotonic() < deadline, rows
        message = consumer.poll(0.5)
        rows += rows_of(message)
        if message and commits:
            consumer.commit(message)
    return rows


def define(node, database):
    node.sql("CREATE STABLE meters (ts TIMESTAMP, v INT, note NCHAR(8)) TAGS (site INT)", database)
    node.sql("CREATE TOPIC high AS SELECT v, tbname, site + 1 FROM meters WHERE v % 2 = 1", database)


def write(node, database, values):
    """Returns what the topic `high` should carry."""
    rows = (f"m{v % 16} USING meters TAGS ({v % 16}) (ts, v) VALUES ({T0 + v}, {v})" for v in values)
    node.sql("INSERT INTO " + " ".join(rows), database)
    return [(v, f"m{v % 16}", v % 16 + 1) for v in values if v % 2 == 1]


def until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_filtered_topic_is_read_committed_and_read_again(node, database):
    define(node, database)
    wanted = write(node, database, range(100))
    consumer = subscribe(node, "high")
    assert sorted(take(consumer, 50)) == wanted
    assert consumer.poll(0.3) is None
    for share in consumer.assignment()[0].assignments():
        assert consumer.position("high", share.vg_id()) == share.end()
        consumer.seek("high", share.vg_id(), share.begin())
    assert sorted(take(consumer, 50)) == wanted
    for share in consumer.assignment()[0].assignments():
        consumer.commit_offset("high", share.vg_id(), share.end())
        assert consumer.committed("high", share.vg_id()) == share.end()
    assert {row[8] for row in node.sql("SHOW SUBSCRIPTIONS")} == {0}
    assert [row[1] for row in node.sql("SHOW CONSUMERS")] == ["g"]
    with pytest.raises(AssertionError, match="has consumers"):
        node.sql("DROP TOPIC high")

    late = subscribe(node, "high", group_id="late", auto_offset_reset="latest")
    # A poll holds the interpreter's lock, so no thread could write meanwhile.
    writer = multiprocessing.get_context("fork").Process(
        target=lambda: (time.sleep(0.2), write(node, database, [101])),
    )
    writer.start()
    assert rows_of(late.poll(20)) == [(101, "m5", 6)]
    writer.join()
    node.sql("DROP TOPIC FORCE high")
    with pytest.raises(Exception, match="does not exist"):
        late.poll(5)


def test_supertable_and_database_topics_follow_the_schema(node, database):
    define(node, database)
    node.sql("CREATE TOPIC north AS STABLE meters WHERE site = 1", database)
    node.sql(f"CREATE TOPIC everything AS DATABASE {database}")
    node.sql("ALTER STABLE meters ADD COLUMN f DOUBLE", database)
    node.sql("CREATE TABLE plain (ts TIMESTAMP, ok BOOL)", database)
    node.sql(
        f"INSERT INTO a USING meters TAGS (1) VALUES ({T0}, 1, 'süd', NULL) ({T0 + 1}, NULL, NULL, 2.5) "
        f"a (ts, note) VALUES ({T0 + 2}, 'x') b USING meters TAGS (2) VALUES ({T0}, 7, '', 0) "
        f"plain VALUES ({T0}, true)",
        database,
    )
    north = [(1, "süd", None), (None, None, 2.5), (None, "x", None)]
    assert [row[1:] for row in take(subscribe(node, "north"), 3)] == north
    assert {row[1:] for row in take(subscribe(node, "everything"), 5)} == {*north, (7, "", 0), (True,)}


def test_a_new_group_starts_from_the_stored_rows(node, database):
    node.sql("CREATE STABLE meters (ts TIMESTAMP, v INT, note NCHAR(8)) TAGS (site INT)", database)
    wanted = write(node, database, range(100))
    node.sql(f"FLUSH DATABASE {database}")
    node.sql("CREATE TOPIC high AS SELECT v, tbname, site + 1 FROM meters WHERE v % 2 = 1", database)
    consumer = subscribe(node, "high", experimental_snapshot_enable="true")
    assert sorted(take(consumer, 50)) == wanted
    assert consumer.poll(0.3) is None
    wanted = write(node, database, [101])
    assert take(consumer, 1) == wanted


def test_two_consumers_share_a_topic(node):
    node.sql("CREATE DATABASE shared KEEP 36500 VGROUPS 4")
    define(node, "shared")
    pair = [subscribe(node, "high"), subscribe(node, "high")]
    until(lambda: [it.poll(0.1) or len(it.assignment()[0].assignments()) for it in pair] == [2, 2])
    wanted, seen = write(node, "shared", range(200)), [[], []]

    def has_all():
        for consumer, rows in zip(pair, seen, strict=True):
            if message := consumer.poll(0.2):
                rows += rows_of(message)
                consumer.commit(message)
        return sum(map(len, seen)) >= len(wanted)

    until(has_all)
    assert all(seen) and sorted(seen[0] + seen[1]) == wanted
    pair.pop().close()
    wanted = write(node, "shared", range(200, 300))
    assert sorted(take(pair[0], 50)) == wanted
    node.sql("DROP DATABASE shared")


def test_subscribing_needs_a_grant(node, database):
    define(node, database)
    wanted = write(node, database, [1])
    node.sql("CREATE USER reader PASS 'Topic-reader-1'")
    login = {"td_connect_user": "reader", "td_connect_pass": "Topic-reader-1"}
    with pytest.raises(Exception, match="needs SUBSCRIBE"):
        subscribe(node, "high", **login)
    node.sql("GRANT SUBSCRIBE ON high TO reader")
    consumer = subscribe(node, "high", **login)
    assert take(consumer, 1) == wanted
    node.sql("REVOKE SUBSCRIBE ON high FROM reader")
    with pytest.raises(Exception, match="needs SUBSCRIBE"):
        consumer.poll(5)
    node.sql("DROP USER reader")


def test_a_consumer_behind_the_log_is_told_so(node):
    node.sql("CREATE DATABASE brief KEEP 36500 VGROUPS 1 WAL_RETENTION_SIZE 1")
    node.sql("CREATE TABLE brief.t (ts TIMESTAMP, text VARCHAR(60000))")
    node.sql("CREATE TOPIC lengths AS SELECT length(text) FROM brief.t")
    consumer = subscribe(node, "lengths")
    for first in range(T0, T0 + 400, 100):
        node.sql("INSERT INTO brief.t VALUES " + " ".join(f"({first + n}, repeat('x', 60000))" for n in range(100)))
    node.sql("FLUSH DATABASE brief")
    until(lambda: node.sql("SHOW SUBSCRIPTIONS")[0][9] > 2)
    with pytest.raises(Exception, match="WAL_RETENTION_SIZE"):
        consumer.poll(5)
    share = consumer.assignment()[0].assignments()[0]
    consumer.seek("lengths", share.vg_id(), share.end())
    node.sql(f"INSERT INTO brief.t VALUES ({T0}, 'abc')")
    assert take(consumer, 1) == [(3,)]
    node.sql("DROP DATABASE brief")


def test_a_group_resumes_after_a_kill(servers):
    server = servers()
    server.start()
    node = server.node
    node.sql("CREATE DATABASE d KEEP 36500 VGROUPS 2")
    define(node, "d")
    wanted, consumer = write(node, "d", range(100)), subscribe(node, "high")
    assert sorted(take(consumer, 50)) == wanted
    wanted = write(node, "d", range(100, 200))
    assert sorted(take(consumer, 50, commits=False)) == wanted
    consumer.close()
    node.sql("FLUSH DATABASE d")
    server.kill()
    server.start()
    assert sorted(take(subscribe(node, "high"), 50)) == wanted


def test_a_group_resumes_after_its_leaders_die(servers):
    first = servers()
    first.start()
    others = [servers("--first-ep", first.endpoint) for _ in range(2)]
    for dnode, server in enumerate(others, 2):
        first.node.sql(f"CREATE DNODE '{server.endpoint}'")
        server.start()
        first.node.sql(f"CREATE MNODE ON DNODE {dnode}")
    node = others[0].node
    node.sql("CREATE DATABASE d KEEP 36500 VGROUPS 3 REPLICA 3")
    define(node, "d")
    until(lambda: node.sql("SHOW TRANSACTIONS") == [] and node.sql("SHOW CLUSTER ALIVE") == [[1]])
    wanted, consumer = write(node, "d", range(100)), subscribe(node, "high")
    assert sorted(take(consumer, 50)) == wanted
    wanted = write(node, "d", range(100, 200))
    first.kill()
    assert sorted(take(consumer, 50, commits=False)) == wanted
    consumer.close()
    wanted += write(node, "d", range(200, 300))
    assert sorted(take(subscribe(others[1].node, "high"), 100)) == wanted


def test_the_manual_example_runs(node, capsys):
    page = (Path(__file__).parents[3] / "docs" / "subscriptions.md").read_text()
    sql, python = (re.findall(f"```{language}\n(.*?)```", page, re.DOTALL)[0] for language in ("sql", "python"))
    for statement in sql.splitlines():
        node.sql(statement)
    exec(python.replace("6041", str(node.http_port)), {})
    assert "'hall', 251.5" in capsys.readouterr().out
    node.sql("DROP DATABASE grid")
