//! A node on a small volume that something else fills.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::support::{Server, wait_until};
use crate::{lines, run};

/// A small volume in a mount namespace of its own, which vanishes with the process that holds it.
struct Volume {
    holder: Child,
    path: PathBuf,
}

impl Volume {
    /// `None` where namespaces are not allowed.
    fn mount(at: &Path, mebibytes: u32) -> Option<Self> {
        let unshare = |then: &str| {
            let mut command = Command::new("unshare");
            let script = format!("mount -t tmpfs -o size={mebibytes}m tmpfs \"$0\" && touch \"$0/mounted\" && {then}");
            command.args(["--user", "--map-root-user", "--mount", "sh", "-c", &script]).arg(at);
            command
        };
        unshare("true").output().ok().filter(|output| output.status.success())?;
        let holder = unshare("exec cat").stdin(Stdio::piped()).spawn().unwrap();
        let path = PathBuf::from(format!("/proc/{}/root{}", holder.id(), at.display()));
        wait_until("the volume", || path.join("mounted").exists());
        Some(Self { holder, path })
    }

    /// As another program might, to the last byte.
    fn fill(&self) {
        assert!(
            !run(Command::new("dd")
                .args(["if=/dev/zero", "bs=1M", "count=999"])
                .arg(format!("of={}/filling", self.path.display())))
            .0
        );
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.holder.kill().unwrap();
        self.holder.wait().unwrap();
    }
}

#[test]
fn a_full_disk_refuses_writes_serves_the_rest_and_heals_by_itself() {
    let mut server = Server::stopped(&[]);
    let Some(volume) = Volume::mount(&server.data_dir(), 96) else {
        return eprintln!("SKIPPED: a small volume needs user and mount namespaces, which are not allowed here");
    };
    std::fs::remove_file(volume.path.join("mounted")).unwrap();
    let serve = |server: &Server| {
        let (plain, mut command) = (server.command(), crate::support::tidemill());
        let on_volume = |argument| if argument == server.data_dir() { volume.path.as_os_str() } else { argument };
        command.args(plain.get_args().map(on_volume));
        command
    };
    server.restart_as(serve(&server));
    server.write("kept", lines(0..10, 0..100));
    server.write("dropped", lines(0..10, 0..100));

    volume.fill();
    for _ in 0..2 {
        let refusal = server.try_write("kept", lines(0..10, 100..200));
        assert!(refusal.status == 503 && refusal.header("Retry-After").is_some() && refusal.text().contains("is full"));
        assert_eq!(server.count("SELECT count(*) FROM kept.m"), 1000);
        server.restart_as(serve(&server));
    }
    server.sql("DELETE FROM kept.m WHERE host = 'h0'");
    server.sql("DROP DATABASE dropped");

    std::fs::remove_file(volume.path.join("filling")).unwrap();
    wait_until("writes to resume", || server.try_write("kept", lines(0..10, 100..200)).status == 204);
    server.sql("FLUSH DATABASE kept");
    server.restart_as(serve(&server));
    assert_eq!(server.count("SELECT count(*) FROM kept.m"), 1900);
}
