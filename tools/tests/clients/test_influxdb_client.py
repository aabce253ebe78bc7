"""InfluxDB's own Python client."""

from datetime import UTC, datetime

import pandas
import pytest
from influxdb_client import InfluxDBClient, Point, WriteOptions, WritePrecision
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

MOMENT = datetime(2026, 1, 1, tzinfo=UTC)


def connect(node, **options):
    return InfluxDBClient(node.url, **({"token": f"{node.user}:{node.password}", "org": "any"} | options))


@pytest.mark.parametrize("gzip", [False, True])
def test_every_type_and_null_make_the_round_trip(node, database, gzip):
    place, text = "a b,c=d 潮", 'it\'s \\ "é"\n; --'
    low = {"flag": False, "signed": -(2**63), "unsigned": 0, "real": -2.2250738585072014e-308, "words": ""}
    high = {"flag": True, "signed": 2**63 - 1, "unsigned": 2**64 - 1, "real": 0.1 + 0.2, "words": text}
    rows = [low, dict.fromkeys(low) | {"flag": True}, high]
    points = [
        Point.from_dict(
            {"measurement": "every", "tags": {"place": place}, "fields": fields, "time": second},
            WritePrecision.S,
            field_types={"unsigned": "uint"},
        )
        for second, fields in enumerate(rows)
    ]
    with connect(node, enable_gzip=gzip) as client:
        client.write_api(SYNCHRONOUS).write(database, record=points)
    columns = ", ".join(f"`{name}`" for name in low)
    found = node.sql(f"SELECT place, {columns} FROM every ORDER BY _ts", database)
    assert found == [[place, *row.values()] for row in rows]


@pytest.mark.parametrize("precision", [WritePrecision.S, WritePrecision.MS, WritePrecision.US, WritePrecision.NS])
def test_every_precision_gives_the_same_time(node, database, precision):
    with connect(node) as client:
        client.write_api(SYNCHRONOUS).write(database, record=Point("m").field("v", 1).time(MOMENT, precision))
    assert node.sql("SELECT _ts FROM m", database) == [["2026-01-01T00:00:00.000Z"]]


def test_a_data_frame_is_written_in_batches(node, database):
    times = pandas.date_range(MOMENT, periods=1000, freq="s")
    frame = pandas.DataFrame({"room": ["hall", "attic"] * 500, "heat": range(1000)}, index=times)
    with connect(node) as client, client.write_api(WriteOptions(batch_size=300)) as batches:
        batches.write(database, record=frame, data_frame_measurement_name="air", data_frame_tag_columns=["room"])
    found = node.sql("SELECT room, count(*), sum(heat) FROM air GROUP BY room ORDER BY room", database)
    assert found == [["attic", 500, 250_000], ["hall", 500, 249_500]]


def test_refusals_reach_the_caller(node, database):
    with connect(node) as client, pytest.raises(ApiException) as refusal:
        client.write_api(SYNCHRONOUS).write(database, record=["m v=1i", "m v=oops"])
    assert refusal.value.status == 400 and "line 2" in refusal.value.message
    with connect(node, token=f"{node.user}:wrong") as client, pytest.raises(ApiException) as refusal:
        client.write_api(SYNCHRONOUS).write(database, record="m,k=v v=2i")
    assert refusal.value.status == 401
    assert node.sql("SELECT v FROM m", database) == [[1]]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_server_shows_that_it_lives(node):
    with connect(node, token="") as client:
        assert client.ping()
        assert (client.health().status, client.ready().status, client.build()) == ("pass", "ready", "Tidemill")
        assert client.version().startswith("1.8.")
