//! Starting and stopping, and the settings and surroundings with which a node refuses to start.

use std::net::TcpListener;
use std::os::unix::process::CommandExt;

use serde_json::json;

use crate::support::{Server, tidemill};
use crate::{assert_refused, check, lines, run};

#[test]
fn a_port_in_use_is_named_with_its_flag() {
    let (running, second) = (Server::start(), Server::stopped(&[]));
    let mut command = tidemill();
    command.arg("serve").arg("--data-dir").arg(second.data_dir()).args([
        "--port",
        "0",
        "--line-port",
        "0",
        "--http-port",
    ]);
    let port = running.http_port().to_string();
    assert_refused(run(command.arg(&port)), &[&port, "in use", "--http-port"]);

    let _other_program = TcpListener::bind(("127.0.0.1", second.line_port())).unwrap();
    assert_refused(run(&mut second.command()), &["in use", "--line-port"]);
}

#[test]
fn a_folder_in_use_is_refused_to_a_server_and_to_a_check() {
    let running = Server::start();
    let mut command = tidemill();
    command.arg("serve").arg("--data-dir").arg(running.data_dir()).args([
        "--port",
        "0",
        "--http-port",
        "0",
        "--line-port",
        "0",
    ]);
    assert_refused(run(&mut command), &[running.data_dir().to_str().unwrap(), "in use", "--data-dir"]);
    assert_refused(check(&running, &[]), &["in use"]);
}

#[test]
fn a_blocked_io_uring_is_explained() {
    let server = Server::stopped(&[]);
    let mut command = server.command();
    // SAFETY: between fork and exec the closure only makes system calls, with arguments on its own stack.
    unsafe { command.pre_exec(block_io_uring) };
    assert_refused(run(&mut command), &["io_uring", "seccomp"]);
}

/// As a container's default seccomp profile does.
fn block_io_uring() -> std::io::Result<()> {
    let step = |code: u32, jf: u8, k: u32| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, libc::SYS_io_uring_setup as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the program and its steps outlive the calls, which copy them.
    let failed = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0
            || libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) != 0
    };
    if failed { Err(std::io::Error::last_os_error()) } else { Ok(()) }
}

#[test]
fn a_node_restarts_with_any_number_of_cores() {
    let mut server = Server::start_with(&["--cores", "2"]);
    server.sql("CREATE DATABASE d PRECISION 'ns' VGROUPS 5");
    for (round, cores) in (0..).zip(["1", "3", "2"]) {
        server.write("d", lines(0..40, round * 10..round * 10 + 10));
        if round == 1 {
            server.sql("FLUSH DATABASE d");
        }
        server.flags = vec!["--cores".into(), cores.into()];
        server.restart();
        assert_eq!(server.count("SELECT count(*) FROM d.m"), 400 * (round + 1));
    }
}

#[test]
fn sigterm_ends_the_node_with_success_and_its_rows() {
    let mut server = Server::start();
    server.sql("CREATE DATABASE d PRECISION 'ns' WAL_LEVEL 1");
    server.write("d", lines(0..10, 0..10));
    assert!(server.terminate().success());
    assert!(check(&server, &[]).0);
    server.restart();
    assert_eq!(server.count("SELECT count(*) FROM d.m"), 100);
}

#[test]
fn settings_that_cannot_work_are_refused_before_anything_listens() {
    let server = Server::stopped(&[]);
    let serve = |flags: &[&str]| run(tidemill().arg("serve").arg("--data-dir").arg(server.data_dir()).args(flags));
    assert_refused(serve(&["--bind", "192.0.2.1"]), &["TIDEMILL_ROOT_PASSWORD"]);
    assert_refused(serve(&["--memory", "10MiB"]), &["--memory"]);
    assert_refused(serve(&["--memory", "plenty"]), &["512MiB"]);
    assert_refused(serve(&["--cores", "0"]), &["--cores"]);
    assert_refused(serve(&["--fqdn", "localhost:6030"]), &["--fqdn", "--port"]);
    assert_refused(serve(&["--line-db", &"x".repeat(65)]), &["--line-db", "1 to 64"]);
    assert_refused(serve(&["--timezone", "Mars/Olympus"]), &["Mars/Olympus"]);
    assert_refused(serve(&["-c", "missing.cfg"]), &["missing.cfg"]);
}

/// The timer of such a `--query-timeout` overflowed, and every statement that had to wait ended in a panic.
#[test]
fn the_longest_periods_mean_never() {
    let never = u64::MAX.to_string();
    let server = Server::start_with(&["--query-timeout", &never, "--flush-age", &never]);
    server.sql("CREATE DATABASE d PRECISION 'ns'");
    server.write("d", lines(0..2, 0..5));
    assert_eq!(server.count("SELECT count(*) FROM d.m"), 10);
}

#[test]
fn flags_override_the_file_and_foreign_settings_are_named() {
    let mut server = Server::stopped(&["--cores", "1"]);
    let path = server.scratch_dir().join("taos.cfg");
    std::fs::write(&path, "\u{feff}cores 2\r\nlineDb sensors # raw lines\r\ntempDir /tmp\r\n").unwrap();
    server.flags.extend(["-c".into(), path.display().to_string()]);
    server.restart();
    let variables = server.sql("SHOW VARIABLES");
    let value = |name: &str| variables.as_array().unwrap().iter().find(|row| row[0] == name).map(|row| row[1].clone());
    assert_eq!((value("cores"), value("lineDb")), (Some(json!("1")), Some(json!("sensors"))));
    assert!(server.stderr().contains("no effect: tempDir"));
}
