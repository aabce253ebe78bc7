//! A node as a child process.

use std::fs::{self, File};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;

use tempfile::TempDir;

use super::ports::Port;
use super::{Http, wait_for};

pub(super) static SPAWNING: Mutex<()> = Mutex::new(());

/// The binary under test, in UTC.
pub fn tidemill() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidemill"));
    command.env("TZ", "UTC").stdin(Stdio::null());
    command
}

/// A node with its own folder and ports, which it keeps over restarts. It dereferences to its [`Http`] client.
/// Dropping it kills the process, and shows the end of its log if the test is failing.
pub struct Server {
    /// Given to `serve` after the folder and the ports, at the next start.
    pub flags: Vec<String>,
    /// Tests reach the node on loopback, whatever this is.
    pub bind: &'static str,
    process: Option<Child>,
    http: Http,
    ports: [Port; 3],
    folder: TempDir,
}

impl Server {
    /// Starts a node with default settings and waits until it serves.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Self {
        let mut server = Self::stopped(flags);
        server.restart();
        server
    }

    /// A node that has not run yet, so that its data folder can be prepared.
    pub fn stopped(flags: &[&str]) -> Self {
        let ports = [Port::lease(), Port::lease(), Port::lease()];
        let folder = tempfile::Builder::new().prefix("tidemill-test-").tempdir().unwrap();
        fs::create_dir(folder.path().join("data")).unwrap();
        let flags = flags.iter().map(|&flag| flag.to_owned()).collect();
        Self { flags, bind: "127.0.0.1", process: None, http: Http::new(ports[1].number), ports, folder }
    }

    pub fn port(&self) -> u16 {
        self.ports[0].number
    }

    pub fn http_port(&self) -> u16 {
        self.ports[1].number
    }

    pub fn line_port(&self) -> u16 {
        self.ports[2].number
    }

    /// A folder for the test's own files. The data folder is inside it.
    pub fn scratch_dir(&self) -> &Path {
        self.folder.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.scratch_dir().join("data")
    }

    /// A client with connections of its own, for another thread. It outlives restarts.
    pub fn client(&self) -> Http {
        Http::new(self.http_port())
    }

    pub fn process_id(&self) -> u32 {
        self.process.as_ref().expect("the server is not running").id()
    }

    /// The `serve` command, for a test that expects it to fail or wants to adjust it.
    pub fn command(&self) -> Command {
        let mut command = tidemill();
        command.arg("serve").arg("--data-dir").arg(self.data_dir()).args(["--bind", self.bind]);
        for (flag, port) in ["--port", "--http-port", "--line-port"].into_iter().zip(&self.ports) {
            command.arg(flag).arg(port.number.to_string());
        }
        command.args(&self.flags);
        command
    }

    /// Starts the node and waits until it serves. One that is still running is killed first.
    pub fn restart(&mut self) {
        self.restart_as(self.command());
    }

    /// As [`Server::restart`], with an adjusted [`Server::command`].
    pub fn restart_as(&mut self, mut command: Command) {
        self.kill();
        let log = File::options().create(true).append(true).open(self.log_path()).unwrap();
        command.stdout(log.try_clone().unwrap()).stderr(log);
        let process = {
            let _spawning = SPAWNING.lock();
            self.process.insert(command.spawn().unwrap())
        };
        self.http = Http::new(self.ports[1].number);
        wait_for("the server to start", || {
            assert_eq!(process.try_wait().unwrap(), None, "the server exited at its start");
            let ping = self.http.try_send("GET", "/-/ping", &[], b"").ok();
            ping.filter(|reply| reply.status == 200 || reply.text().contains("only TLS"))
        });
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(libc::SIGTERM);
        self.wait()
    }

    pub fn signal(&self, signal: libc::c_int) {
        // SAFETY: the call touches no memory, and the id is that of a child which has not been reaped.
        assert_eq!(unsafe { libc::kill(self.process_id() as libc::pid_t, signal) }, 0);
    }

    /// Waits for the process to exit by itself.
    pub fn wait(&mut self) -> ExitStatus {
        let process = self.process.as_mut().expect("the server is not running");
        let status = wait_for("the server to exit", || process.try_wait().unwrap());
        self.process = None;
        status
    }

    /// All that the node has printed, over all its runs.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    fn log_path(&self) -> PathBuf {
        self.scratch_dir().join("stderr")
    }
}

impl Deref for Server {
    type Target = Http;

    fn deref(&self) -> &Http {
        &self.http
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.stderr();
            eprintln!(
                "The end of the server's log:\n{}",
                &log[log.ceil_char_boundary(log.len().saturating_sub(4000))..]
            );
        }
    }
}
