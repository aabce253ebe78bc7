"""A table with a column of every type, and rows of extremes and NULLs, for each client to write and read back."""

import struct
from decimal import Decimal
from typing import Any, NamedTuple

START_MS = 1_704_164_645_000  # 2024-01-02T03:04:05Z


def point(x: float, y: float) -> bytes:
    return struct.pack("<BIdd", 1, 1, x, y)


class Column(NamedTuple):
    name: str
    type: str
    low: Any
    high: Any

    @property
    def values(self) -> list[Any]:
        return [self.low, None, self.high]

    @property
    def may_be_tag(self) -> bool:
        return not self.type.startswith(("DECIMAL", "BLOB"))

    def literal(self, value: Any) -> str:
        if value is None:
            return "NULL"
        if self.type.startswith("GEOMETRY"):
            return "'POINT({} {})'".format(*struct.unpack("<dd", value[5:]))
        if isinstance(value, bytes):
            return f"'\\x{value.hex()}'"
        if isinstance(value, str):
            return "'" + value.replace("\\", "\\\\").replace("'", "''") + "'"
        return str(value)


COLUMNS = [
    Column("moment", "TIMESTAMP", 1, START_MS + 999),
    Column("flag", "BOOL", False, True),
    Column("i8", "TINYINT", -(2**7), 2**7 - 1),
    Column("i16", "SMALLINT", -(2**15), 2**15 - 1),
    Column("i32", "INT", -(2**31), 2**31 - 1),
    Column("i64", "BIGINT", -(2**63), 2**63 - 1),
    Column("u8", "TINYINT UNSIGNED", 0, 2**8 - 1),
    Column("u16", "SMALLINT UNSIGNED", 0, 2**16 - 1),
    Column("u32", "INT UNSIGNED", 0, 2**32 - 1),
    Column("u64", "BIGINT UNSIGNED", 0, 2**64 - 1),
    Column("f32", "FLOAT", -0.5, 1024.25),
    Column("f64", "DOUBLE", -2.2250738585072014e-308, 0.1 + 0.2),
    Column("words", "VARCHAR(32)", "", 'it\'s \\ "é"; --?'),
    Column("wide", "NCHAR(8)", "", "温度 🌊"),
    Column("raw", "VARBINARY(8)", b"\\x41", b"\x00\xff\x98"),
    Column("spot", "GEOMETRY(32)", point(0, 0), point(1.5, -2)),
    Column("cents", "DECIMAL(18,2)", Decimal("-0.01"), Decimal("9999999999999999.99")),
    Column("exact", "DECIMAL(38,10)", Decimal("-1234567890123456789012345678.0123456789"), Decimal("1.0000000001")),
    Column("large", "BLOB", b"\x00", bytes(range(256)) * 300),
]
TAGS = [column._replace(name=f"t_{column.name}") for column in COLUMNS if column.may_be_tag]
TIMES = [START_MS, START_MS + 1, START_MS + 2]
ROWS = [list(row) for row in zip(TIMES, *(column.values for column in COLUMNS), strict=True)]


def declared(columns: list[Column]) -> str:
    return ", ".join(f"{column.name} {column.type}" for column in columns)


CREATE_TABLE = f"CREATE TABLE every (ts TIMESTAMP, {declared(COLUMNS)})"
CREATE_SUPERTABLE = f"CREATE STABLE tagged (ts TIMESTAMP, v INT) TAGS ({declared(TAGS)})"
INSERT = "INSERT INTO every VALUES " + " ".join(
    "({}, {})".format(time, ", ".join(column.literal(value) for column, value in zip(COLUMNS, row, strict=True)))
    for time, *row in ROWS
)
