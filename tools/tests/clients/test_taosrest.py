"""taospy's REST client."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import every_type
import pytest
import taosrest


def connect(node, database, **options):
    login = {"user": node.user, "password": node.password} | options
    return taosrest.connect(url=node.url, database=database, timezone=UTC, **login)


def as_rest_gives(value, type):
    if value is not None and type == "TIMESTAMP":
        return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=value)
    if isinstance(value, bytes):
        return value.hex()
    return str(value) if isinstance(value, Decimal) else value


def test_every_type_and_null_make_the_round_trip(node, database):
    cursor = connect(node, database).cursor()
    cursor.execute(every_type.CREATE_TABLE)
    assert cursor.execute(every_type.INSERT) == 3
    cursor.execute("SELECT * FROM every")
    types = ["TIMESTAMP", *(column.type for column in every_type.COLUMNS)]
    assert cursor.fetchall() == [list(map(as_rest_gives, row, types)) for row in every_type.ROWS]
    assert [column[0] for column in cursor.description[1:]] == [column.name for column in every_type.COLUMNS]


def test_a_json_tag_comes_as_an_object(node, database):
    connection = connect(node, database)
    connection.execute("CREATE STABLE things (ts TIMESTAMP, v INT) TAGS (info JSON)")
    connection.execute("""INSERT INTO a USING things TAGS ('{"k": "é"}') VALUES (1, 1)""")
    assert list(connection.query("SELECT info FROM things", req_id=7)) == [[{"k": "é"}]]


def test_errors_keep_their_codes(node, database):
    assert connect(node, database).server_info.startswith("3.")
    with pytest.raises(taosrest.ConnectError, match="nowhere") as refusal:
        connect(node, database).query("SELECT * FROM nowhere")
    assert refusal.value.errno & 0xFFFF == 0x2603
    with pytest.raises(taosrest.ConnectError) as refusal:
        connect(node, database, password="wrong").query("SELECT 1")
    assert refusal.value.errno & 0xFFFF == 0x0357
