//! `tidemill sql`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::{Command, Stdio};
use std::ptr::{null, null_mut};
use std::sync::mpsc;

use serde_json::json;

use crate::queries::huge_query_id;
use crate::support::{PATIENCE, Server, tidemill, wait_for};
use crate::{HUGE_QUERY, assert_contains, server_with_wide_rows};

const SCRIPT: &str = "\n-- Readings; it's a test.\nDROP DATABASE IF EXISTS d;\nCREATE DATABASE d KEEP 36500; USE d;\n\
    CREATE TABLE t (ts TIMESTAMP,\n  city NCHAR(9), v DOUBLE);\n\
    INSERT INTO t VALUES (1000, '北京;', 1.5) (2000, 'a\nb', NULL);\nSELECT * FROM t\n";
const TABLE: &str = " ts                      | city  |    v |
=========================================
 1970-01-01 00:00:01.000 | 北京; |  1.5 |
 1970-01-01 00:00:02.000 | a\\nb  | NULL |
Query OK, 2 row(s) in set";

pub fn shell(server: &Server) -> Command {
    let mut command = tidemill();
    command.args(["sql", "-h", "127.0.0.1", "-P", &server.port().to_string()]).current_dir(server.scratch_dir());
    command.env_remove("TIDEMILL_PASSWORD");
    command
}

/// The exit status, standard output and standard error.
pub fn finished(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn a_script_gives_the_same_result_however_it_is_saved_or_passed() {
    let server = Server::start();
    let (path, windows) =
        (server.scratch_dir().join("script.sql"), format!("\u{FEFF}{}", SCRIPT.replace('\n', "\r\n")));
    let forms: [Vec<u8>; 5] = [
        SCRIPT.into(),
        SCRIPT.replace('\n', "\r").into(),
        SCRIPT.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ];
    let gives_the_table = |command: &mut Command| {
        let (status, out, errors) = finished(command);
        assert_eq!((status, errors.as_str()), (0, ""));
        assert_contains(&out, TABLE);
    };
    for bytes in forms {
        fs::write(&path, bytes).unwrap();
        gives_the_table(shell(&server).arg("-f").arg(&path));
        gives_the_table(shell(&server).stdin(File::open(&path).unwrap()));
    }
    gives_the_table(shell(&server).args(["-s", SCRIPT]));
    gives_the_table(shell(&server).args(["-uroot", "-ptaosdata", "-s", "SOURCE 'script.sql'; quit; nonsense"]));

    let printed = |flags: &[&str]| finished(shell(&server).args(["-d", "d"]).args(flags)).1;
    assert_contains(
        &printed(&["-r", "-s", r"SELECT ts, v FROM t LIMIT 1\G;"]),
        " 1.row ***************************\nts: 1000\n v: 1.5\n",
    );
    let in_tokyo = printed(&["-z", "Asia/Tokyo", "-s", "SELECT ts FROM t WHERE ts = '1970-01-01 09:00:02'"]);
    assert_contains(&in_tokyo, " 1970-01-01 09:00:02.000 |");
    assert_contains(&printed(&["-s", "SET TIMEZONE 'Asia/Kolkata'; SELECT ts FROM t"]), " 1970-01-01 05:30:02.000 |");
}

#[test]
fn an_error_names_its_place_and_fails_the_script() {
    let server = Server::start();
    let run = |script: &[u8], flags: &[&str]| {
        fs::write(server.scratch_dir().join("bad.sql"), script).unwrap();
        let (status, _, errors) = finished(shell(&server).args(["-f", "bad.sql"]).args(flags));
        assert_eq!(status, 1);
        errors
    };
    let script = b"CREATE DATABASE IF NOT EXISTS a;\n\nSELECT * FROM a.none;\nCREATE DATABASE b;";
    assert_contains(&run(script, &[]), "bad.sql:3: error 0x2603: ");
    assert!(server.try_sql("USE b").is_err());
    run(script, &["--force"]);
    server.sql("USE b");

    assert_contains(&run(b"DROP DATABASE b;\nSELECT 'caf\xE9';", &[]), "line 2 has the byte 0xE9");
    assert_contains(&run(b"DROP DATABASE b\nSELECT 1\n", &[]), "end each with `;`");
    server.sql("USE b");
    assert_contains(&run(b"SOURCE bad.sql", &[]), "SOURCE itself");
    assert_contains(&run(b"SOURCE none.sql", &[]), "none.sql: cannot read it");
    assert_contains(&run(b"", &["-pwrong"]), "the password is wrong");
}

#[test]
fn ctrl_c_cancels_the_running_query() {
    let server = server_with_wide_rows(&[]);
    let mut command = shell(&server);
    command.args(["-s", &format!("{HUGE_QUERY}; DROP DATABASE wide")]).stdout(Stdio::piped()).stderr(Stdio::piped());
    let child = command.spawn().unwrap();
    wait_for("the query to start", || huge_query_id(&server));
    // SAFETY: the call touches no memory, and the id is that of a child which has not been reaped.
    unsafe { libc::kill(child.id() as libc::pid_t, libc::SIGINT) };
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(130));
    assert_contains(&String::from_utf8_lossy(&output.stderr), "the query was killed");
    assert_eq!((huge_query_id(&server), server.count("SELECT count(*) FROM wide.t")), (None, 100));
}

/// The user's side of a pseudo-terminal.
struct Terminal {
    keyboard: File,
    screen: mpsc::Receiver<u8>,
}

impl Terminal {
    /// Also returns the program's side.
    fn open() -> (Self, OwnedFd) {
        let (mut ours, mut theirs) = (0, 0);
        // SAFETY: the call fills in two descriptors, which nothing else owns, and accepts null for the rest.
        let (keyboard, theirs) = unsafe {
            assert_eq!(libc::openpty(&mut ours, &mut theirs, null_mut(), null(), null()), 0);
            (File::from_raw_fd(ours), OwnedFd::from_raw_fd(theirs))
        };
        let ((shown, screen), output) = (mpsc::channel(), std::io::BufReader::new(keyboard.try_clone().unwrap()));
        std::thread::spawn(move || output.bytes().map_while(Result::ok).try_for_each(|byte| shown.send(byte)));
        (Self { keyboard, screen }, theirs)
    }

    /// Types, and waits until these texts have appeared in turn.
    #[track_caller]
    fn enter(&mut self, keys: &str, texts: &[&str]) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        let mut seen = Vec::new();
        for text in texts {
            while !seen.ends_with(text.as_bytes()) {
                let Ok(byte) = self.screen.recv_timeout(PATIENCE) else {
                    panic!("no {text:?} in {}", seen.escape_ascii())
                };
                seen.push(byte);
            }
        }
    }
}

#[test]
fn the_prompt_keeps_history_and_outlives_errors_and_restarts() {
    let mut server = Server::start();
    server.write("d", "m v=41i 1\nmeters voltage=1 1");
    let ((mut terminal, theirs), history) = (Terminal::open(), server.scratch_dir().join("history"));
    let mut command = shell(&server);
    command.env_remove("NO_COLOR").env("TERM", "xterm").env("TIDEMILL_HISTORY", &history);
    let mut child =
        command.stdin(theirs.try_clone().unwrap()).stdout(theirs.try_clone().unwrap()).stderr(theirs).spawn().unwrap();

    terminal.enter("", &["tidemill> "]);
    terminal.enter("USE d;\r", &["Query OK", "d> "]);
    terminal.enter("DROP DATABASE d\r", &["-> "]);
    terminal.enter("\x03", &["d> "]);
    terminal.enter("ALTER nonsense PASS 'secret';\r", &["error", "d> "]);
    terminal.enter("sel\t", &["\x1B[1;34mselect"]);
    terminal.enter(" count(*) + 76 FROM d.mete\t", &["rs"]);
    terminal.enter(" WHERE volt\t", &["age"]);
    terminal.enter(" > 0;\r", &[" 77 |", "d> "]);
    terminal.enter("SELECT v\r", &["-> "]);
    terminal.enter("FROM m;\r", &[" 41 |", "d> "]);
    server.restart();
    terminal.enter("\x1B[A\r", &["connection was lost", "d> "]);
    terminal.enter("\x1B[A\r", &[" 41 |", "d> "]);
    terminal.enter("quit\r", &[]);
    assert!(child.wait().unwrap().success());

    let saved = fs::read_to_string(history).unwrap();
    assert!(saved.contains("USE d;") && !saved.contains("secret"), "{saved}");
    assert_eq!(server.sql("SELECT v FROM d.m"), json!([[41]]));
}
