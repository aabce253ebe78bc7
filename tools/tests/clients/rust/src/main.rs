//! Takes the DSN of an empty database, and panics unless every type that this client knows makes the round trip.
//! It knows neither DECIMAL, BLOB nor stmt2.

use taos::sync::*;
use taos::taos_query::common::{SchemalessPrecision, SchemalessProtocol, SmlDataBuilder};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

const COLUMNS: &str = "ts TIMESTAMP, flag BOOL, i8 TINYINT, i16 SMALLINT, i32 INT, i64 BIGINT, u8 TINYINT UNSIGNED, \
    u16 SMALLINT UNSIGNED, u32 INT UNSIGNED, u64 BIGINT UNSIGNED, f32 FLOAT, f64 DOUBLE, words VARCHAR(16), \
    wide NCHAR(8), raw VARBINARY(8), spot GEOMETRY(32)";

fn main() -> Outcome {
    let dsn = std::env::args().nth(1).ok_or("give a DSN such as ws://root:taosdata@localhost:6041/db")?;
    let builder = TaosBuilder::from_dsn(&dsn)?;
    let mut taos = builder.build()?;
    builder.ping(&mut taos)?;
    assert!(builder.server_version()?.starts_with("3."));
    bind_and_query(&taos)?;
    copy_a_raw_block(&taos)?;
    write_a_line(&taos)?;
    share_a_socket(&taos);
    copy_through_a_topic(&taos, &dsn)?;
    let missing = taos.query("SELECT * FROM nowhere").expect_err("the table does not exist");
    assert_eq!(i32::from(missing.code()), 0x2603);
    Ok(())
}

fn every_type() -> Vec<ColumnView> {
    fn extremes<T>(low: T, high: T) -> Vec<Option<T>> {
        vec![Some(low), None, Some(high)]
    }
    let point = |x: f64| [&[1, 1, 0, 0, 0][..], &x.to_le_bytes(), &x.to_le_bytes()].concat();
    vec![
        ColumnView::from_millis_timestamp(vec![1, 2, 3]),
        ColumnView::from_bools(extremes(false, true)),
        ColumnView::from_tiny_ints(extremes(i8::MIN, i8::MAX)),
        ColumnView::from_small_ints(extremes(i16::MIN, i16::MAX)),
        ColumnView::from_ints(extremes(i32::MIN, i32::MAX)),
        ColumnView::from_big_ints(extremes(i64::MIN, i64::MAX)),
        ColumnView::from_unsigned_tiny_ints(extremes(0, u8::MAX)),
        ColumnView::from_unsigned_small_ints(extremes(0, u16::MAX)),
        ColumnView::from_unsigned_ints(extremes(0, u32::MAX)),
        ColumnView::from_unsigned_big_ints(extremes(0, u64::MAX)),
        ColumnView::from_floats(extremes(10.3, f32::MAX)),
        ColumnView::from_doubles(extremes(f64::MIN, 0.1)),
        ColumnView::from_varchar::<&str, _, _, _>(extremes("", "it's é")),
        ColumnView::from_nchar::<&str, _, _, _>(extremes("", "温度 🌊")),
        ColumnView::from_bytes::<Vec<u8>, _, _, _>(extremes(vec![], vec![0, 255])),
        ColumnView::from_geobytes::<Vec<u8>, _, _, _>(extremes(point(0.0), point(1.5))),
    ]
}

fn values(columns: &[ColumnView]) -> Vec<Vec<Value>> {
    columns.iter().map(|column| column.iter().map(BorrowedValue::into_value).collect()).collect()
}

fn only_block(taos: &Taos, sql: &str) -> Outcome<RawBlock> {
    let mut result = taos.query(sql)?;
    let block = result.fetch_raw_block()?.ok_or("no rows came")?;
    assert!(result.fetch_raw_block()?.is_none());
    Ok(block)
}

fn bind_and_query(taos: &Taos) -> Outcome {
    taos.exec(format!("CREATE STABLE every ({COLUMNS}) TAGS (info JSON)"))?;
    let (columns, mut statement) = (every_type(), Stmt::init(taos)?);
    statement
        .prepare(format!("INSERT INTO ? USING every TAGS (?) VALUES ({})", vec!["?"; columns.len()].join(", ")))?;
    let info = Value::Json(r#"{"k":1}"#.parse()?);
    statement.set_tbname_tags("bound", std::slice::from_ref(&info))?.bind(&columns)?.add_batch()?;
    assert_eq!(statement.execute()?, 3);
    assert_eq!(values(only_block(taos, "SELECT * FROM bound")?.column_views()), values(&columns));
    assert_eq!(values(only_block(taos, "SELECT info FROM every LIMIT 1")?.column_views()), [[info]]);
    Ok(())
}

fn copy_a_raw_block(taos: &Taos) -> Outcome {
    taos.exec(format!("CREATE TABLE copy ({COLUMNS})"))?;
    taos.write_raw_block(only_block(taos, "SELECT * FROM bound")?.with_table_name("copy"))?;
    assert_eq!(values(only_block(taos, "SELECT * FROM copy")?.column_views()), values(&every_type()));
    Ok(())
}

fn write_a_line(taos: &Taos) -> Outcome {
    let mut lines = SmlDataBuilder::default();
    lines.protocol(SchemalessProtocol::Line).precision(SchemalessPrecision::Millisecond);
    taos.put(&lines.data(vec!["air,room=hall heat=20.5 7".to_owned()]).build()?)?;
    let row: Option<(i64, f64, String)> = taos.query_one("SELECT CAST(_ts AS BIGINT), heat, room FROM air")?;
    assert_eq!(row, Some((7, 20.5, "hall".to_owned())));
    Ok(())
}

fn share_a_socket(taos: &Taos) {
    std::thread::scope(|scope| {
        for first in (0..400).step_by(50) {
            scope.spawn(move || {
                for number in first..first + 50_i64 {
                    assert_eq!(taos.query_one(format!("SELECT {number}")).unwrap(), Some(number));
                }
            });
        }
    });
}

/// With the statements that the client spells from each notice, and the blocks as they come.
fn copy_through_a_topic(taos: &Taos, dsn: &str) -> Outcome {
    taos.exec_many([
        "CREATE DATABASE original KEEP 36500 VGROUPS 1",
        "CREATE DATABASE replica KEEP 36500",
        "USE original",
        "CREATE STABLE s (ts TIMESTAMP, v INT) TAGS (site NCHAR(8), floor INT, lit BOOL)",
        "INSERT INTO a USING s TAGS ('it\\'s', 2, NULL) VALUES (1, 1) (2, 2)",
        "CREATE TOPIC changes WITH META AS DATABASE original",
    ])?;
    let options = "group.id=g&auto.offset.reset=earliest&experimental.snapshot.enable=true&msg.with.table.name=true";
    let mut consumer = TmqBuilder::from_dsn(format!("{dsn}?{options}"))?.build()?;
    consumer.subscribe(["changes"])?;
    let changes: [&[&str]; 3] = [
        &[],
        &["ALTER STABLE s ADD COLUMN w VARCHAR(4)", "INSERT INTO b USING s TAGS (NULL, 3, true) VALUES (3, 3, 'x')"],
        &["CREATE TABLE t (ts TIMESTAMP, f FLOAT)", "DELETE FROM a WHERE ts = 1", "DROP TABLE copy_me, t"],
    ];
    taos.exec("CREATE TABLE copy_me USING s TAGS ('', 0, false)")?;
    for statements in changes {
        taos.exec_many(["USE original"].iter().chain(statements))?;
        taos.exec("USE replica")?;
        while let Some((offset, message)) = consumer.recv_timeout(Timeout::from_millis(700))? {
            match message {
                MessageSet::Meta(meta) => taos.exec_many(meta.as_json_meta()?.iter().map(ToString::to_string))?,
                MessageSet::Data(data) => {
                    data.map(|block| taos.write_raw_block(&block?)).collect::<Result<Vec<_>, _>>()?.len()
                }
                MessageSet::MetaData(..) => panic!("a message has rows or notices"),
            };
            consumer.commit(offset)?;
        }
    }
    let rows = |database| only_block(taos, &format!("SELECT *, tbname FROM {database}.s ORDER BY ts"));
    assert_eq!(rows("replica")?.nrows(), 2);
    assert_eq!(values(rows("replica")?.column_views()), values(rows("original")?.column_views()));
    assert_eq!(only_block(taos, "SHOW replica.TABLES")?.nrows(), 2);
    Ok(())
}
