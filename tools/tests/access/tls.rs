//! TLS on the HTTP and native ports, with the driver, the shell and the load generator.

use std::path::{Path, PathBuf};

use futures_lite::{AsyncReadExt, AsyncWriteExt};
use tidemill_core::runtime;
use tidemill_net::driver::{Client, Settings};
use tidemill_net::tls::Trust;
use tidemill_server::tls::Tls;

use crate::support::{Server, issue_certificate, tidemill};
use crate::{assert_contains, driver, open, read_to_close, run, settings};

/// With the file of its authority.
fn server_with_tls(flags: &[&str]) -> (Server, PathBuf) {
    let mut server = Server::stopped(flags);
    let (authority, file) = (issue_certificate(server.scratch_dir(), "node"), server.scratch_dir().join("taos.cfg"));
    std::fs::write(&file, "tlsCert node.pem\ntlsKey node.key\n").unwrap();
    server.flags.extend(["-c".into(), file.display().to_string()]);
    server.restart();
    (server, authority)
}

#[test]
fn every_client_of_ours_works_over_tls() {
    let (server, authority) = server_with_tls(&[]);
    let command = |name: &str| {
        let mut command = tidemill();
        command.args([name, "-P", &server.port().to_string(), "--tls-ca"]).arg(&authority);
        command
    };
    let trust = Trust::file(&authority).unwrap();
    let mut client = Client::connect_with(&settings(&server, "root", "taosdata"), Some(&trust)).unwrap();
    for interface in ["native", "rest", "line-http", "stmt2-ws"] {
        let sizes = ["-I", interface, "-t", "4", "-n", "2500", "-y", "--http-port", &server.http_port().to_string()];
        let (wrote, output) = run(command("bench").args(sizes));
        assert!(wrote, "{output}");
        let rows = client.query("SELECT *, repeat('x', 500) FROM test.meters").unwrap().gather().unwrap().rows;
        assert_eq!(rows, 10_000, "{interface}");
    }
    assert_contains(&run(command("sql").args(["-s", "SELECT count(*) FROM test.meters"])).1, "10000");
    let url = format!("https://127.0.0.1:{}/write?db=posted", server.http_port());
    let mut posting = tidemill();
    posting.env("SSL_CERT_FILE", &authority).args(["bench", "-u", "root", "-t", "1", "-n", "5", "--url", &url]);
    assert!(run(&mut posting).0);
    assert_eq!(client.query("SELECT * FROM posted.meters").unwrap().gather().unwrap().rows, 5);
    let mut by_the_machine = tidemill();
    by_the_machine.env("SSL_CERT_FILE", &authority).args(["sql", "--tls", "-s", "SELECT 6 * 7", "-P"]);
    assert_contains(&run(by_the_machine.arg(server.port().to_string())).1, "42");
}

#[test]
fn a_mismatch_on_either_side_is_explained() {
    let ((server, authority), plain) = (server_with_tls(&[]), Server::start());
    let refusal = |settings: Settings, authority: &Path| {
        Client::connect_with(&settings, Some(&Trust::file(authority).unwrap())).err().unwrap().message
    };
    let root = |server| settings(server, "root", "taosdata");
    assert_contains(&refusal(root(&server), &issue_certificate(server.scratch_dir(), "stranger")), "--tls-ca");
    assert_contains(&refusal(Settings { host: "localhost".into(), ..root(&server) }, &authority), "names this host");
    assert_contains(&refusal(root(&plain), &authority), "--tls-cert");
    assert_contains(&driver(&server, "root", "taosdata").err().unwrap().message, "only TLS");
    let reply = server.post("/rest/sql", "SELECT 1");
    assert_eq!(reply.status, 400);
    assert_contains(&reply.text(), "https://");
}

#[test]
fn a_link_from_another_node_verifies_the_authority_and_the_name() {
    let (server, authority) = server_with_tls(&[]);
    let (folder, port) = (server.scratch_dir(), server.http_port());
    let stranger = issue_certificate(folder, "other");
    let ping = |authority: &Path, host: &'static str| {
        let tls = Tls::load(&folder.join("other.pem"), &folder.join("other.key"), Some(authority)).unwrap();
        let asking = async move || {
            let mut socket = tls.connect(runtime::connect(([127, 0, 0, 1], port).into()).await?, host).await?;
            socket.write_all(b"GET /-/ping HTTP/1.1\r\nConnection: close\r\n\r\n").await?;
            socket.flush().await?;
            let mut reply = String::new();
            socket.read_to_string(&mut reply).await.map(|_| reply)
        };
        runtime::block_on(asking).unwrap().unwrap_or_else(|fault| fault.to_string())
    };
    assert_contains(&ping(&authority, "127.0.0.1"), "200 OK");
    assert_contains(&ping(&authority, "localhost"), "names this host");
    assert_contains(&ping(&stranger, "127.0.0.1"), "--tls-ca");
}

#[test]
fn a_handshake_that_stalls_or_is_garbled_is_cut_off() {
    let (server, _) = server_with_tls(&["--stall-timeout", "2"]);
    let starts: [&[u8]; 3] = [b"", b"\x16\x03\x01\x02\x00\x01", b"\x16\x03\x01\x00\x04junk"];
    let streams = [server.port(), server.http_port()].map(|port| starts.map(|start| open(port, start)));
    streams.into_iter().flatten().for_each(|stream| assert!(read_to_close(stream).len() < 16));
}

#[test]
fn files_that_cannot_work_stop_the_start() {
    let server = Server::stopped(&[]);
    let folder = server.scratch_dir();
    issue_certificate(folder, "node");
    issue_certificate(folder, "other");
    for (flags, cause) in [
        ("--tls-cert node.pem", "--tls-key"),
        ("--tls-ca node-ca.pem", "--tls-cert"),
        ("--tls-cert node.pem --tls-key other.key", "as the key of"),
        ("--tls-cert node.key --tls-key node.key", "no certificate"),
        ("--tls-cert node.pem --tls-key node.pem", "no private key"),
        ("--tls-cert node.pem --tls-key missing.key", "missing.key"),
    ] {
        let (started, output) = run(server.command().current_dir(folder).args(flags.split(' ')));
        assert!(!started, "{flags}");
        assert_contains(&output, cause);
    }
}
