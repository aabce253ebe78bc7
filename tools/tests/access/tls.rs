//! TLS on the HTTP and native ports, with the driver, the shell and the load generator.

use std::path::{Path, PathBuf};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tidemill_net::driver::{Client, Settings};
use tidemill_net::tls::Trust;

use crate::support::{Server, tidemill};
use crate::{assert_contains, driver, open, read_to_close, run, settings};

/// Writes `NAME-ca.pem`, and `NAME.pem` and `NAME.key` for 127.0.0.1, and gives the first.
fn issue(folder: &Path, name: &str) -> PathBuf {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    // As an editor on Windows would leave it.
    let saved = format!("\u{feff}{}", certificate.pem().replace('\n', "\r\n"));
    for (suffix, text) in [("-ca.pem", authority.pem()), (".pem", saved), (".key", key.serialize_pem())] {
        std::fs::write(folder.join(format!("{name}{suffix}")), text).unwrap();
    }
    folder.join(format!("{name}-ca.pem"))
}

/// With the file of its authority.
fn server_with_tls(flags: &[&str]) -> (Server, PathBuf) {
    let mut server = Server::stopped(flags);
    let (authority, file) = (issue(server.scratch_dir(), "node"), server.scratch_dir().join("taos.cfg"));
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
    for interface in ["native", "rest", "line-http"] {
        let sizes = ["-I", interface, "-t", "4", "-n", "2500", "-y", "--http-port", &server.http_port().to_string()];
        let (wrote, output) = run(command("bench").args(sizes));
        assert!(wrote, "{output}");
        let rows = client.query("SELECT *, repeat('x', 500) FROM test.meters").unwrap().gather().unwrap().rows;
        assert_eq!(rows, 10_000, "{interface}");
    }
    assert_contains(&run(command("sql").args(["-s", "SELECT count(*) FROM test.meters"])).1, "10000");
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
    assert_contains(&refusal(root(&server), &issue(server.scratch_dir(), "stranger")), "--tls-ca");
    assert_contains(&refusal(Settings { host: "localhost".into(), ..root(&server) }, &authority), "names this host");
    assert_contains(&refusal(root(&plain), &authority), "--tls-cert");
    assert_contains(&driver(&server, "root", "taosdata").err().unwrap().message, "only TLS");
    let reply = server.post("/rest/sql", "SELECT 1");
    assert_eq!(reply.status, 400);
    assert_contains(&reply.text(), "https://");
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
    issue(folder, "node");
    issue(folder, "other");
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
