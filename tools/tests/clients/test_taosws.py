"""taos-ws-py: queries, schemaless writes, both generations of prepared statements, SQLAlchemy and pandas."""

import json
from datetime import UTC, datetime, timedelta

import every_type
import pandas
import pytest
import sqlalchemy
import taosws
from every_type import COLUMNS, ROWS, START_MS, TAGS, TIMES
from taosws import PySchemalessPrecision as Precision
from taosws import PySchemalessProtocol as Protocol

# By the first word or words of a type: how to bind a column of it, and a tag.
BINDERS = {
    "TIMESTAMP": (
        taosws.millis_timestamps_to_column,
        lambda value: taosws.timestamp_to_tag(value, taosws.PyPrecision.Milliseconds),
    ),
    "BOOL": (taosws.bools_to_column, taosws.bool_to_tag),
    "TINYINT": (taosws.tiny_ints_to_column, taosws.tiny_int_to_tag),
    "SMALLINT": (taosws.small_ints_to_column, taosws.small_int_to_tag),
    "INT": (taosws.ints_to_column, taosws.int_to_tag),
    "BIGINT": (taosws.big_ints_to_column, taosws.big_int_to_tag),
    "TINYINT UNSIGNED": (taosws.unsigned_tiny_ints_to_column, taosws.u_tiny_int_to_tag),
    "SMALLINT UNSIGNED": (taosws.unsigned_small_ints_to_column, taosws.u_small_int_to_tag),
    "INT UNSIGNED": (taosws.unsigned_ints_to_column, taosws.u_int_to_tag),
    "BIGINT UNSIGNED": (taosws.unsigned_big_ints_to_column, taosws.u_big_int_to_tag),
    "FLOAT": (taosws.floats_to_column, taosws.float_to_tag),
    "DOUBLE": (taosws.doubles_to_column, taosws.double_to_tag),
    "VARCHAR": (taosws.varchar_to_column, taosws.varchar_to_tag),
    "NCHAR": (taosws.nchar_to_column, taosws.nchar_to_tag),
    "VARBINARY": (taosws.varbinary_to_column, taosws.varbinary_to_tag),
    "GEOMETRY": (taosws.geometry_to_column, taosws.geometry_to_tag),
    "DECIMAL(18,2)": (taosws.decimal64_to_column, None),
    "DECIMAL": (taosws.decimal_to_column, None),
    "BLOB": (taosws.blob_to_column, None),
}
times, ints = taosws.millis_timestamps_to_column, taosws.ints_to_column


def binders(column):
    return BINDERS.get(column.type) or BINDERS[column.type.split("(")[0]]


def marks(count):
    return ", ".join("?" * count)


def rows(result):
    """With times as milliseconds, which the client gives as text."""

    def plain(value, field):
        if value is None or field.type() != "TIMESTAMP":
            return value
        moment = datetime.fromisoformat(value.replace(" +", "+"))
        return (moment - datetime.fromtimestamp(0, UTC)) // timedelta(milliseconds=1)

    fields = result.fields
    return [list(map(plain, row, fields)) for row in result]


@pytest.fixture
def connection(node, database):
    connection = taosws.connect(node.dsn(database))
    yield connection
    connection.close()


def insert_by_stmt(connection, sql, tables):
    statement = connection.statement()
    statement.prepare(sql)
    for name, tags, columns in tables:
        if name:
            statement.set_tbname(name)
        if tags:
            statement.set_tags(tags)
        statement.bind_param(columns)
        statement.add_batch()
    return statement.execute()


def insert_by_stmt2(connection, sql, tables):
    statement = connection.stmt2_statement()
    statement.prepare(sql)
    statement.bind([taosws.stmt2_bind_param_view(*table) for table in tables])
    return statement.execute()


both_generations = pytest.mark.parametrize("insert", [insert_by_stmt, insert_by_stmt2], ids=["stmt", "stmt2"])


def test_a_query_gives_every_type_and_null(connection):
    connection.execute(every_type.CREATE_TABLE)
    assert connection.execute(every_type.INSERT) == 3
    assert rows(connection.query("SELECT * FROM every")) == ROWS
    assert rows(connection.query("SELECT * FROM every WHERE i8 = 0")) == []
    assert rows(connection.query("SELECT NULL, 1")) == [[None, 1]]


@both_generations
def test_every_type_and_null_is_bound_as_a_column(connection, insert):
    connection.execute(every_type.CREATE_TABLE)
    sql = f"INSERT INTO every VALUES ({marks(1 + len(COLUMNS))})"
    filled = [times(TIMES), *(binders(column)[0](column.values) for column in COLUMNS)]
    empty = [times([START_MS + 3]), *(binders(column)[0]([None]) for column in COLUMNS)]
    assert insert(connection, sql, [(None, None, filled), (None, None, empty)]) == 4
    assert rows(connection.query("SELECT * FROM every")) == [*ROWS, [START_MS + 3] + [None] * len(COLUMNS)]


@both_generations
def test_every_type_and_null_is_bound_as_a_tag(connection, insert):
    connection.execute(every_type.CREATE_SUPERTABLE)
    tables = [
        (f"T{row}", [binders(tag)[1](tag.values[row]) for tag in TAGS], [times([START_MS]), ints([row])])
        for row in range(3)
    ]
    assert insert(connection, f"INSERT INTO ? USING tagged TAGS ({marks(len(TAGS))}) VALUES (?, ?)", tables) == 3
    wanted = [[f"t{row}", START_MS, row, *(tag.values[row] for tag in TAGS)] for row in range(3)]
    assert rows(connection.query("SELECT tbname, * FROM tagged ORDER BY v")) == wanted


@both_generations
def test_a_json_tag_is_bound(connection, insert):
    connection.execute("CREATE STABLE things (ts TIMESTAMP, v INT) TAGS (info JSON)")
    infos = ['{"k":"é"}', None]
    tables = [(f"t{v}", [taosws.json_to_tag(info)], [times([1]), ints([v])]) for v, info in enumerate(infos)]
    insert(connection, "INSERT INTO ? USING things TAGS (?) VALUES (?, ?)", tables)
    assert rows(connection.query("SELECT info, info->'k' FROM things ORDER BY v")) == [[infos[0], '"é"'], [None, None]]


@both_generations
def test_a_value_that_does_not_fit_writes_nothing(connection, insert):
    connection.execute("CREATE TABLE t (ts TIMESTAMP, v TINYINT)")
    with pytest.raises(taosws.Error, match="300 does not fit `v`"):
        insert(connection, "INSERT INTO t VALUES (?, ?)", [(None, None, [times([1, 2]), ints([1, 300])])])
    with pytest.raises(taosws.Error, match="expected VALUES"):
        insert(connection, "INSERT INTO t VALUE (?, ?)", [])
    assert rows(connection.query("SELECT * FROM t")) == []


def test_stmt2_writes_through_a_supertable(connection):
    connection.execute("CREATE STABLE meters (ts TIMESTAMP, v INT) TAGS (site INT, kind INT)")
    tables = [(f"m{site}", [taosws.int_to_tag(site)], [times([1, 2]), ints([site, None])]) for site in range(50)]
    assert insert_by_stmt2(connection, "INSERT INTO meters (ts, site, tbname, v) VALUES (?, ?, ?, ?)", tables) == 100
    assert rows(connection.query("SELECT * FROM m7")) == [[1, 7], [2, None]]
    assert rows(connection.query("SELECT count(*), sum(site), count(kind) FROM meters")) == [[100, 2450, 0]]


def test_every_type_is_a_parameter_of_a_query(connection):
    connection.execute(every_type.CREATE_TABLE)
    connection.execute(every_type.INSERT)
    statement = connection.stmt2_statement()
    # A string in an expression is at most 65,535 bytes, which the large BLOB exceeds.
    for column in COLUMNS:
        statement.prepare(f"SELECT ts FROM every WHERE {column.name} = ? LIMIT ?")
        for time, value in list(zip(TIMES, column.values, strict=True))[: 2 if column.type == "BLOB" else 3]:
            statement.bind([taosws.stmt2_bind_param_view(None, None, [binders(column)[0]([value]), ints([5])])])
            statement.execute()
            assert rows(statement.result_set()) == ([] if value is None else [[time]]), (column.name, value)


def test_schemaless_takes_lines_and_opentsdb(connection):
    def write(lines, protocol):
        connection.schemaless_insert(lines, protocol, Precision.Millisecond, 0, 1)

    write(
        [f'air,room=hall heat=20.5,n=3i32,note=L"温" {START_MS}', f"air,room=hall n=4i32 {START_MS + 1}"], Protocol.Line
    )
    wanted = [[START_MS, 20.5, 3, "温", "hall"], [START_MS + 1, None, 4, None, "hall"]]
    assert rows(connection.query("SELECT _ts, heat, n, note, room FROM air")) == wanted

    write([f"load {START_MS} 1.5 host=a"], Protocol.Telnet)
    points = [{"metric": "disk", "timestamp": START_MS + n, "value": n, "tags": {"host": "a"}} for n in range(2)]
    write([json.dumps(point) for point in points], Protocol.Json)
    assert rows(connection.query("SELECT * FROM load")) == [[START_MS, 1.5, "a"]]
    assert rows(connection.query("SELECT * FROM disk")) == [[START_MS, 0, "a"], [START_MS + 1, 1, "a"]]

    with pytest.raises(taosws.OperationalError, match="line 2"):
        write([f"air,room=hall n=5i32 {START_MS + 2}", "air,room=hall"], Protocol.Line)


def test_results_of_many_blocks_are_read_side_by_side(connection):
    count = 100_000
    connection.execute("CREATE TABLE t (ts TIMESTAMP, v INT)")
    columns = [times(list(range(1, count + 1))), ints(list(range(count)))]
    assert insert_by_stmt2(connection, "INSERT INTO t VALUES (?, ?)", [(None, None, columns)]) == count
    up, down = connection.query("SELECT v, -v FROM t"), connection.query("SELECT v FROM t ORDER BY ts DESC")
    assert [first[0] + second[0] for first, second in zip(up, down, strict=True)] == [count - 1] * count


def test_a_connection_has_its_zone_and_its_errors(node, database):
    shanghai = taosws.connect(node.dsn(database) + "?timezone=Asia/Shanghai")
    shanghai.execute("CREATE TABLE t (ts TIMESTAMP, v INT)")
    shanghai.execute("INSERT INTO t VALUES ('2024-01-02 11:04:05', 1)")
    assert rows(shanghai.query("SELECT CAST(ts AS BIGINT) FROM t")) == [[START_MS]]
    with pytest.raises(taosws.QueryError, match="0x2603.*nowhere"):
        shanghai.query("SELECT * FROM nowhere")
    with pytest.raises(taosws.Error, match="0x0357"):
        taosws.connect(node.dsn().replace(node.password, "wrong")).query("SELECT 1")


@pytest.fixture
def engine(node, database):
    for statement in [every_type.CREATE_TABLE, every_type.INSERT, every_type.CREATE_SUPERTABLE]:
        node.sql(statement, database)
    engine = sqlalchemy.create_engine(node.dsn(database))
    yield engine
    engine.dispose()


def test_sqlalchemy_reflects_a_database(node, database, engine):
    node.sql("CREATE VIEW flags AS SELECT ts, flag FROM every", database)
    node.sql("CREATE INDEX by_i8 ON tagged (t_i8)", database)
    inspector = sqlalchemy.inspect(engine)
    assert database in inspector.get_schema_names() and "information_schema" not in inspector.get_schema_names()
    assert inspector.get_table_names() == inspector.get_table_names(database) == ["tagged", "every"]
    assert inspector.get_view_names(database) == ["flags"]
    assert inspector.get_pk_constraint("every", database)["constrained_columns"] == ["ts"]
    assert ("by_i8", ["t_i8"]) in [(i["name"], i["column_names"]) for i in inspector.get_indexes("tagged", database)]
    types = {column["name"]: str(column["type"]) for column in inspector.get_columns("tagged", database)}
    assert list(types) == ["ts", "v", *(tag.name for tag in TAGS)]
    assert [types[name] for name in ["ts", "t_flag", "t_u64", "t_words"]] == [
        "DATETIME",
        "BOOLEAN",
        "BIGINT",
        "VARCHAR",
    ]

    table = sqlalchemy.Table("every", sqlalchemy.MetaData(), autoload_with=engine)
    with engine.connect() as connection:
        found = connection.execute(sqlalchemy.select(table.c.i8, table.c.wide).where(table.c.i8.is_not(None)))
        assert found.all() == [(-128, ""), (127, "温度 🌊")]


def test_pandas_reads_every_type(engine):
    frame = pandas.read_sql("SELECT * FROM every", engine, coerce_float=False)
    assert list(frame.columns) == ["ts", *(column.name for column in COLUMNS)]
    assert frame["ts"].tolist() == [pandas.Timestamp(time, unit="ms", tz="UTC") for time in TIMES]
    assert frame.iloc[1, 1:].isna().all()
    # pandas holds integers beside a NULL as floats.
    whole = pandas.read_sql("SELECT * FROM every WHERE flag IS NOT NULL", engine, coerce_float=False)
    assert [whole[column.name].tolist() for column in COLUMNS[1:]] == [[c.low, c.high] for c in COLUMNS[1:]]
