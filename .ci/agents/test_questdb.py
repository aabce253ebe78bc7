"""QuestDB's Python client on the TCP line port."""

from datetime import UTC, datetime

import pandas
from questdb import Sender, ServerTimestamp, TimestampMicros, TimestampNanos
from waiting import wait_for

MOMENT = datetime(2026, 1, 1, tzinfo=UTC)


def connect(node):
    return Sender.from_conf(f"tcp::addr={node.host}:{node.line_port};")


def wait_for_rows(node, table, count):
    wait_for(f"{count} rows", lambda: node.sql(f"SELECT count(*) FROM {table}", "lines") == [[count]])


def test_every_type_and_null_make_the_round_trip(node):
    place, text = "a b,c=d 潮", 'it\'s \\ "é"; --'
    low = {"flag": False, "whole": -(2**63), "real": -2.2250738585072014e-308, "words": "", "seen": TimestampMicros(1)}
    high = {"flag": True, "whole": 2**63 - 1, "real": 0.1 + 0.2, "words": text, "seen": MOMENT}
    with connect(node) as sender:
        for nanos, columns in enumerate([low, dict.fromkeys(low) | {"flag": True}, high]):
            sender.row("every", symbols={"place": place}, columns=columns, at=TimestampNanos(nanos))
    wait_for_rows(node, "every", 3)
    assert node.sql("SELECT CAST(_ts AS BIGINT), place, flag, whole, real, words, seen FROM every", "lines") == [
        [0, place, False, -(2**63), -2.2250738585072014e-308, "", "1970-01-01T00:00:00.000001000Z"],
        [1, place, True, None, None, None, None],
        [2, place, True, 2**63 - 1, 0.1 + 0.2, text, "2026-01-01T00:00:00.000000000Z"],
    ]


def test_a_flush_is_stored_while_the_connection_stays_open(node):
    with connect(node) as sender:
        for count in [1, 2]:
            sender.row("beats", columns={"count": count}, at=ServerTimestamp)
            sender.flush()
            wait_for_rows(node, "beats", count)


def test_a_data_frame_is_stored_whole(node):
    times = pandas.date_range("2026-01-01", periods=10_000, freq="s", unit="ns")
    rooms = pandas.Series(["hall", "attic"] * 5000, dtype=object)
    frame = pandas.DataFrame({"at": times, "room": rooms, "heat": range(10_000)})
    with connect(node) as sender:
        sender.dataframe(frame, table_name="air", symbols=["room"], at="at")
    wait_for_rows(node, "air", 10_000)
    found = node.sql("SELECT room, sum(heat) FROM air GROUP BY room ORDER BY room", "lines")
    assert found == [["attic", 25_000_000], ["hall", 24_995_000]]
