//! Accounts, passwords and tokens.

use std::path::Path;

use serde_json::json;
use tidemill_core::Code;

use crate::support::{Server, wait_until};
use crate::{PASSWORD, Visitor, assert_contains, driver, lines, restart_with_root_password};

const OTHER: &str = "Another-one2";

fn logs_in(server: &Server, user: &str, password: &str) -> bool {
    Visitor::new(server, user, password).try_sql("SELECT 1").is_ok()
}

fn with_token<'a>(server: &'a Server, user: &str, password: &str) -> Visitor<'a> {
    let reply = server.get(&format!("/rest/login/{user}/{password}")).json();
    assert_eq!(reply["code"], 0, "{reply}");
    Visitor { server, authorization: format!("Taosd {}", reply["desc"].as_str().unwrap()) }
}

fn any_file_holds(folder: &Path, text: &str) -> bool {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).any(|path| match path.is_dir() {
        true => any_file_holds(&path, text),
        false => std::fs::read(path).unwrap().windows(text.len()).any(|bytes| bytes == text.as_bytes()),
    })
}

#[test]
fn users_and_grants_outlive_a_crash_and_no_file_holds_a_password() {
    let mut server = Server::start();
    server.sql("CREATE DATABASE d");
    Visitor::create(&server, "ada", &["READ ON d.*"]);
    server.sql(&format!("CREATE USER bob PASS '{OTHER}' SYSINFO 0 CREATEDB 1"));
    assert!(server.try_sql(&format!("ALTER USER bob PASS '{OTHER}' ENABLE 2")).is_err());
    assert!(!logs_in(&server, "ada", OTHER) && !logs_in(&server, PASSWORD, "ada"));
    server.kill();
    assert!(!any_file_holds(server.scratch_dir(), PASSWORD) && !any_file_holds(server.scratch_dir(), OTHER));
    assert!(any_file_holds(server.scratch_dir(), "$argon2id$"));

    server.restart();
    let users = server.sql("SELECT name, super, enable, sysinfo, createdb FROM information_schema.ins_users");
    assert_eq!(users, json!([["root", 1, 1, 1, 1], ["ada", 0, 1, 1, 0], ["bob", 0, 1, 0, 1]]));
    let ada = Visitor::new(&server, "ada", PASSWORD);
    assert_eq!(ada.sql("SHOW USER PRIVILEGES"), json!([["ada", "read", "d", "", ""]]));
    assert_eq!(ada.sql("SELECT user()"), json!([["ada@127.0.0.1"]]));
    assert!(logs_in(&server, "bob", OTHER));
}

#[test]
fn a_bad_statement_on_users_names_its_cause() {
    let server = Server::start();
    Visitor::create(&server, "ada", &[]);
    server.sql("CREATE DATABASE d");
    server.sql("CREATE STABLE d.s (ts TIMESTAMP, v INT) TAGS (site INT)");
    server.sql("CREATE TABLE d.c USING d.s TAGS (1)");
    let root = Visitor::new(&server, "root", "taosdata");
    for (sql, code, cause) in [
        ("CREATE USER ada PASS 'Open-sesame1'", Code::USER_EXISTS, "exists already"),
        ("CREATE USER root PASS 'Open-sesame1'", Code::USER_EXISTS, "exists already"),
        ("CREATE USER b PASS 'Ab1'", Code::PASSWORD_TOO_SHORT, "8 characters"),
        ("CREATE USER b PASS 'lowercase1'", Code::PASSWORD_TOO_WEAK, "three of"),
        (&format!("CREATE USER b PASS 'Ab1{}'", "x".repeat(253)), Code::PASSWORD_TOO_LONG, "255"),
        ("CREATE USER `a:b` PASS 'Open-sesame1'", Code::BAD_IDENTIFIER, "colon"),
        ("CREATE USER b SYSINFO 1", Code::INCOMPLETE_STATEMENT, "PASS"),
        ("ALTER USER adda ENABLE 0", Code::NO_SUCH_USER, "did you mean `ada`"),
        ("ALTER USER ada ADD HOST '10.0.0.1'", Code::UNSUPPORTED, "hosts"),
        ("ALTER USER root ENABLE 0", Code::INVALID_OPERATION, "only its PASS"),
        ("DROP USER root", Code::INVALID_OPERATION, "cannot be dropped"),
        ("REVOKE ALL ON *.* FROM root", Code::INVALID_OPERATION, "every right"),
        ("GRANT READ ON d.* TO nobody", Code::NO_SUCH_USER, "SHOW USERS"),
        ("GRANT READ ON e.* TO ada", Code::NO_SUCH_DATABASE, "does not exist"),
        ("GRANT READ ON d.c TO ada", Code::INVALID_OPERATION, "WITH tbname = 'c'"),
        ("GRANT READ ON d.* WITH site = 1 TO ada", Code::INVALID_OPERATION, "supertable"),
        ("GRANT READ ON d.s WITH v = 1 TO ada", Code::NO_SUCH_TAG, "is a column"),
        ("GRANT READ ON d.s WITH site > rand() TO ada", Code::BAD_PARAMETER, "chance"),
        ("GRANT SUBSCRIBE ON d.s TO ada", Code::INVALID_OPERATION, "no meaning"),
    ] {
        assert_contains(&root.fails(code, sql), cause);
    }
    assert_eq!(server.sql("SHOW USER PRIVILEGES"), json!([["root", "all", "all", "", ""]]));
    server.sql(&format!("CREATE USER IF NOT EXISTS ada PASS '{OTHER}'"));
    server.sql("DROP USER IF EXISTS nobody");
    assert!(logs_in(&server, "ada", PASSWORD));
}

#[test]
fn a_change_to_a_user_ends_its_connections_and_tokens() {
    let server = Server::start();
    let recreate = format!("CREATE USER ada PASS '{PASSWORD}'");
    for changes in
        [&[&*format!("ALTER USER ada PASS '{OTHER}'")][..], &["ALTER USER ada ENABLE 0"], &["DROP USER ada", &recreate]]
    {
        Visitor::create(&server, "ada", &["ALL ON *.*"]);
        server.sql("CREATE DATABASE IF NOT EXISTS d");
        let (mut open, token) = (driver(&server, "ada", PASSWORD).unwrap(), with_token(&server, "ada", PASSWORD));
        let lines = || lines("d", "m v=1");
        assert_eq!((open.write_lines(lines()).unwrap().stored_lines, token.sql("SELECT 1")), (1, json!([[1]])));
        changes.iter().for_each(|change| drop(server.sql(change)));
        assert_eq!(open.execute("USE d").unwrap_err().code, Code::LOGIN_REFUSED, "{changes:?}");
        assert_eq!(open.write_lines(lines()).unwrap_err().code, Code::LOGIN_REFUSED, "{changes:?}");
        token.fails(Code::LOGIN_REFUSED, "SELECT 1");
        assert_eq!(logs_in(&server, "ada", PASSWORD), changes.len() == 2);
        server.sql("DROP USER ada");
    }
}

#[test]
fn users_change_their_own_password_and_stay_logged_in() {
    let server = Server::start();
    Visitor::create(&server, "ada", &[]);
    for (user, password) in [("ada", PASSWORD), ("root", "taosdata")] {
        let [mut own, mut other] = [0; 2].map(|_| driver(&server, user, password).unwrap());
        own.execute(&format!("ALTER USER {user} PASS '{OTHER}'")).unwrap();
        assert!(own.query("SELECT 1").is_ok() && other.query("SELECT 1").is_err());
        assert!(logs_in(&server, user, OTHER) && !logs_in(&server, user, password));
    }
}

#[test]
fn the_newer_of_the_setting_and_alter_user_is_roots_password() {
    let mut server = Server::stopped(&[]);
    let working = |server: &Server| ["taosdata", "first", "second", OTHER].map(|guess| logs_in(server, "root", guess));
    restart_with_root_password(&mut server, "first");
    assert_eq!(working(&server), [false, true, false, false]);
    Visitor::new(&server, "root", "first").sql(&format!("ALTER USER root PASS '{OTHER}'"));
    restart_with_root_password(&mut server, "first");
    assert_eq!(working(&server), [false, false, false, true]);
    restart_with_root_password(&mut server, "second");
    assert_eq!(working(&server), [false, false, true, false]);
    server.restart();
    assert_eq!(working(&server), [false, false, false, true]);
}

#[test]
fn a_token_outlives_a_restart_but_not_its_time_or_an_edit() {
    let mut server = Server::start();
    Visitor::create(&server, "ada", &[]);
    let [root, ada] = [("root", "taosdata"), ("ada", PASSWORD)]
        .map(|(user, password)| with_token(&server, user, password).authorization);
    server.flags = vec!["--token-lifetime".into(), "1".into()];
    server.restart();
    let showing = |authorization: String| Visitor { server: &server, authorization };
    assert_eq!(showing(root.replace("Taosd", "Bearer")).sql("SELECT user()"), json!([["root@127.0.0.1"]]));
    assert_eq!(showing(ada.clone()).sql("SELECT user()"), json!([["ada@127.0.0.1"]]));
    let [root, ada] = [&root, &ada].map(|token| token.split('.').collect::<Vec<_>>());
    for edited in [[root[0], ada[1], ada[2]], [ada[0], "99999999999999", ada[2]], [ada[0], ada[1], ""]] {
        showing(edited.join(".")).fails(Code::LOGIN_REFUSED, "SELECT 1");
    }
    let brief = with_token(&server, "ada", PASSWORD);
    wait_until("the token to expire", || brief.try_sql("SELECT 1").is_err());
    assert_contains(&brief.fails(Code::LOGIN_REFUSED, "SELECT 1"), "expired");
}

#[test]
fn a_burst_of_guesses_is_turned_away_and_other_users_are_not() {
    let server = Server::start();
    let ada = Visitor::create(&server, "ada", &[]);
    let guess =
        |number: u32| Visitor::new(&server, "root", &format!("guess-{number}")).try_sql("SELECT 1").unwrap_err().code;
    let codes: Vec<_> = std::thread::scope(|scope| {
        let guesses: Vec<_> = (0..60).map(|number| scope.spawn(move || guess(number))).collect();
        guesses.into_iter().map(|guess| Code(guess.join().unwrap())).collect()
    });
    assert!(codes.contains(&Code::LOGIN_REFUSED) && codes.contains(&Code::OVERLOADED), "{codes:?}");
    assert_eq!(ada.sql("SELECT 1"), json!([[1]]));
    assert_eq!(server.metric("tidemill_logins_failed_total"), 60);
    assert!(!server.stderr().contains("guess-"));
    wait_until("root to get in again", || logs_in(&server, "root", "taosdata"));
}
