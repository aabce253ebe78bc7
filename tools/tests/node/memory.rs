//! More rows and tables than the smallest `--memory` holds.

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
fn more_tables_than_the_budget_holds_are_found_by_name_and_by_tag_after_a_restart() {
    let mut server = Server::start_with(&["--cores", "1", "--memory", "64MiB"]);
    let wide = "x".repeat(16_000);
    let batch = |batch: usize, time: usize| -> String {
        (0..50).map(|line| format!("wide,id={batch}-{line},tag={wide}{line} v=1 {time}\n")).collect()
    };
    for number in 0..30 {
        wait_until("room", || server.try_write("d", batch(number, 1)).status == 204);
    }
    server.sql("FLUSH DATABASE d");
    server.kill();
    server.restart();
    server.write("d", batch(3, 2));
    assert_eq!(server.count("SELECT count(*) FROM information_schema.ins_tables WHERE db_name = 'd'"), 1500);
    assert_eq!(server.count("SELECT count(*) FROM d.wide WHERE id = '3-7'"), 2);
    assert_eq!(server.count(&format!("SELECT count(*) FROM d.wide WHERE `tag` = '{wide}7'")), 31);
    server.sql("DROP STABLE d.wide");
    server.write("d", lines(0..1, 0..1));
    assert_eq!(server.count("SELECT count(*) FROM information_schema.ins_tables WHERE db_name = 'd'"), 1);
}
