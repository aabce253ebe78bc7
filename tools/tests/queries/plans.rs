//! The work that queries avoid, as EXPLAIN ANALYZE counts it.

use crate::database;
use crate::support::Server;

const START: i64 = 1_709_251_200_000;
const TABLES: i64 = 6;
const BLOCKS_A_TABLE: i64 = 5;
const BLOCK_ROWS: i64 = 200;

/// In files: a row a second in each table, whose value is its position.
fn plant() -> Server {
    let server = database("plant", &format!("VGROUPS 3 MINROWS 10 MAXROWS {BLOCK_ROWS}"));
    server.sql("CREATE STABLE plant.pumps (ts TIMESTAMP, flow INT) TAGS (site VARCHAR(8))");
    let rows: String = (0..BLOCKS_A_TABLE * BLOCK_ROWS).map(|row| format!("({}, {row})", START + row * 1000)).collect();
    for table in 0..TABLES {
        server.sql_in("plant", &format!("INSERT INTO p{table} USING pumps TAGS ('site{}') VALUES {rows}", table % 3));
    }
    server.sql("FLUSH DATABASE plant");
    server
}

fn explain(server: &Server, sql: &str) -> String {
    let lines = server.sql_in("plant", sql);
    lines.as_array().unwrap().iter().map(|line| format!("{}\n", line[0].as_str().unwrap())).collect()
}

/// The tables, and the blocks pruned, summarised and decoded, over all of a query's scans.
fn work(server: &Server, query: &str) -> [i64; 4] {
    let plan = explain(server, &format!("EXPLAIN ANALYZE {query}"));
    ["tables=", "blocks_pruned=", "blocks_summarised=", "blocks_decoded="].map(|count| {
        plan.split_whitespace()
            .filter_map(|word| word.strip_prefix(count))
            .map(|number| number.parse::<i64>().unwrap())
            .sum()
    })
}

#[test]
fn queries_decode_only_what_they_must() {
    let (server, all) = (plant(), TABLES * BLOCKS_A_TABLE);
    let work = |query: &str| work(&server, query);
    assert_eq!(work("SELECT count(*), avg(flow), spread(flow) FROM pumps"), [TABLES, 0, all, 0]);
    assert_eq!(work("SELECT max(flow) FROM pumps WHERE site = 'site1' INTERVAL(1h)"), [2, 0, 2 * BLOCKS_A_TABLE, 0]);
    assert_eq!(work("SELECT * FROM pumps WHERE flow > 950"), [TABLES, all - TABLES, 0, TABLES]);
    assert_eq!(work("SELECT * FROM (SELECT ts, flow FROM pumps) WHERE flow = 0"), [TABLES, all - TABLES, 0, TABLES]);
    assert_eq!(work("SELECT last_row(flow), last(flow) FROM pumps PARTITION BY site"), [TABLES, 0, 0, 0]);
    assert_eq!(work("SELECT DISTINCT tbname, site FROM pumps"), [TABLES, 0, 0, 0]);

    let middle = START + 500_500;
    for (query, decoded_max) in [
        ("SELECT * FROM pumps ORDER BY ts DESC LIMIT 3".to_owned(), TABLES),
        ("SELECT _wstart, max(flow) FROM pumps INTERVAL(10s) ORDER BY _wstart DESC LIMIT 5".to_owned(), TABLES),
        ("SELECT _wstart, max(flow) FROM pumps PARTITION BY tbname INTERVAL(10s) LIMIT 5".to_owned(), TABLES),
        (format!("SELECT last(flow) FROM pumps WHERE ts < {middle} GROUP BY tbname"), TABLES),
        (format!("SELECT min(flow) FROM pumps WHERE flow <> 7 AND ts < {middle}"), 3),
        ("SELECT first(flow) FROM pumps GROUP BY tbname".to_owned(), TABLES),
        (format!("SELECT interp(flow) FROM p0 RANGE({middle}) FILL(LINEAR)"), 3),
    ] {
        let [.., decoded] = work(&query);
        assert!((1..=decoded_max).contains(&decoded), "{query} decoded {decoded} blocks");
    }
}

#[test]
fn plans_say_where_each_step_runs() {
    let server = plant();
    let query =
        format!("SELECT site, avg(flow) FROM pumps WHERE ts >= {START} AND site LIKE 's%' AND flow > 3 GROUP BY site");
    let wanted = "\
-> Merge aggregate by site: avg(flow)
  -> Gather from 3 of 3 vgroups
    -> Partial aggregate by site: avg(flow)
      -> Scan plant.pumps
          Tag index: site LIKE 's%'
          Time range: [1709251200000, ]
          Filter: flow > 3
";
    assert_eq!(explain(&server, &format!("EXPLAIN {query}")), wanted);
    assert!(explain(&server, "EXPLAIN SELECT * FROM pumps WHERE tbname = 'p1'").contains("Gather from 1 of 3 vgroups"));
    for query in [
        "SELECT a.ts, diff(b.flow) FROM p0 a LEFT ASOF JOIN p1 b ORDER BY 2 LIMIT 1",
        "SELECT DISTINCT site FROM pumps UNION SELECT name FROM information_schema.ins_databases",
        "SELECT _irowts, _isfilled, interp(flow) FROM pumps PARTITION BY site RANGE(1709251200000) FILL(PREV)",
        "SELECT _wend, twa(flow) + 1 FROM pumps PARTITION BY tbname INTERVAL(1m) FILL(NEXT) SLIMIT 1",
    ] {
        assert!(explain(&server, &format!("EXPLAIN ANALYZE VERBOSE true {query}")).contains("Output: "), "{query}");
    }
}
