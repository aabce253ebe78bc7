//! What a node tells its operator: metrics, logs and sample data.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::{Server, tidemill, wait_until};

/// Each metric's sum over the cores.
fn metrics(server: &Server) -> BTreeMap<String, f64> {
    let mut sums = BTreeMap::new();
    for line in server.get("/metrics").text().lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.strip_prefix("tidemill_").unwrap().rsplit_once(' ').unwrap();
        let name = series.split_once('{').map_or(series, |(name, _)| name);
        if !name.ends_with("_bucket") || series.contains("+Inf") {
            *sums.entry(name.to_owned()).or_default() += value.parse::<f64>().unwrap();
        }
    }
    sums
}

#[test]
fn metrics_follow_the_work() {
    let server = Server::start_with(&["--cores", "2"]);
    for step in 0..2 {
        server.write("d", String::from_iter((0..50).map(|host| format!("m,host=h{host} v=1 {step}\n"))));
        server.sql("FLUSH DATABASE d");
    }
    server.sql("COMPACT DATABASE d");
    (0..2).for_each(|_| assert_eq!(server.count("SELECT count(*) FROM d.m WHERE v * 2 > 1"), 100));
    server.sql("INSERT INTO d.x USING d.m TAGS ('x') VALUES (5, 1)");
    wait_until("the gauges", || metrics(&server)["tables"] == 51.0);
    let all = metrics(&server);
    for (name, value) in [
        ("written_rows_total", 101),
        ("write_seconds_count", 5),
        ("write_seconds_bucket", 5),
        ("query_seconds_count", 6),
        ("vnodes", 2),
        ("segments", 2),
        ("raft_leaders", 3),
        ("raft_leaderless", 0),
    ] {
        assert_eq!(all[name], f64::from(value), "{name}");
    }
    let risen = "log_written_bytes_total log_unflushed_bytes log_write_seconds_sum cache_block_bytes flushed_bytes_total \
                 compacted_bytes_total stored_bytes read_cache_hits_total read_cache_misses_total table_memory_bytes";
    risen.split_whitespace().for_each(|name| assert!(all[name] > 0.0, "{name}"));
    assert!(server.get("/metrics").text().contains("tidemill_vnodes{core=\"1\"} 1\n"));
    wait_until("a rate", || {
        server.write("d", "m,host=h0 v=1");
        server.count(
            "SELECT count(*) FROM information_schema.ins_dnodes WHERE rows_per_second > 0 AND write_latency_ms > 0",
        ) == 1
    });
}

#[test]
fn a_tdengine_configuration_gives_structured_logs_and_slow_queries() {
    let mut server = Server::stopped(&["--log-format", "json"]);
    let settings =
        "timezone UTC-8\nlogDir log\ndebugFlag 131\nslowLogThreshold 0\nminimalDataDirGB 0.1\nnumOfRpcThreads 4\n";
    std::fs::write(server.scratch_dir().join("taos.cfg"), settings).unwrap();
    server.flags.extend(["-c".to_owned(), server.scratch_dir().display().to_string()]);
    server.restart();
    assert_eq!(server.sql("SELECT cast(cast('1970-01-02 08:00:00' AS TIMESTAMP) AS BIGINT)"), json!([[86_400_000]]));
    server.sql("CREATE USER ada PASS 'Hush-hush1'");
    server.try_sql("SELECT 'two\nlines' FROM nowhere.t").unwrap_err();
    server.terminate();

    let lines =
        |text: String| Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Value>(line).expect(line)));
    let [main, slow] = ["tidemill.log", "slow.log"]
        .map(|name| lines(std::fs::read_to_string(server.scratch_dir().join("log").join(name)).unwrap()));
    assert_eq!(lines(server.stderr()).len(), main.len() + slow.len());
    assert!(main[0]["level"] == "WARN" && main[0]["message"].as_str().unwrap().ends_with("effect: numOfRpcThreads"));
    let said = Vec::from_iter(slow.iter().map(|line| json!([line["user"], line["sql"], line["outcome"]])));
    assert_eq!(said[1], json!(["root", "CREATE USER ada ***", "ok"]));
    assert_eq!(said[2], json!(["root", "SELECT 'two\nlines' FROM nowhere.t", "error 0x0388"]));
    assert!(slow.len() == 3 && slow[0]["seconds"].as_f64().unwrap() >= 0.0);
}

#[test]
fn the_demo_is_there_once_the_node_answers_and_never_replaces_a_database() {
    let mut server = Server::start_with(&["--demo"]);
    let recent =
        "SELECT count(*) FROM demo.meters WHERE ts > NOW - 25h AND current > 0 AND voltage BETWEEN 200 AND 250";
    assert_eq!(server.count(recent), 6 * 1440);
    server.sql("DELETE FROM demo.d0");
    server.restart();
    assert_eq!(server.count(recent), 5 * 1440);
}

#[test]
fn it_knows_its_version_and_completes_its_flags() {
    let print = |arguments: &[&str]| String::from_utf8(tidemill().args(arguments).output().unwrap().stdout).unwrap();
    assert_eq!(print(&["--version"]), format!("tidemill {}\n", env!("CARGO_PKG_VERSION")));
    ["bash", "zsh", "fish"].into_iter().for_each(|shell| assert!(print(&["completions", shell]).contains("data-dir")));
}
