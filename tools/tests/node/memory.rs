use crate::support::{Server, wait_until};
use crate::{files_of_kind, lines};

#[test]
fn more_rows_than_the_budget_holds_are_flushed_across_databases() {
    let server = Server::start_with(&["--cores", "1", "--memory", "64MiB"]);
    let text = "x".repeat(50_000);
    for batch in 0..40 {
        let lines: String = (0..20).map(|line| format!("m text=\"{text}\" {}\n", batch * 20 + line + 1)).collect();
        wait_until("room", || server.try_write(&format!("d{}", batch % 4), &lines).status == 204);
    }
    assert!(!files_of_kind(&server.data_dir(), "seg").is_empty());
    for database in 0..4 {
        assert_eq!(server.count(&format!("SELECT count(*) FROM d{database}.m WHERE length(text) > 0")), 200);
    }
}

#[test]
fn tables_beyond_the_budget_are_refused_while_the_others_go_on() {
    let server = Server::start_with(&["--cores", "1", "--memory", "64MiB"]);
    server.write("d", lines(0..1, 0..1));
    let wide = "x".repeat(16_000);
    let refusal = (0..100).find_map(|batch| {
        let lines: String = (0..50).map(|line| format!("wide,tag={batch}-{line}-{wide} v=1 1\n")).collect();
        Some(server.try_write("d", lines)).filter(|reply| reply.status != 204)
    });
    assert!(refusal.expect("the tables outgrew the budget").text().contains("--memory"));
    server.write("d", lines(0..1, 1..2));
    server.sql("DROP STABLE d.wide");
    server.write("d", lines(1..2, 0..1));
    assert_eq!(server.count("SELECT count(*) FROM d.m"), 3);
}
