//! Threads that start together and stop together.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use signal_hook::consts::SIGINT;

use crate::Failure;

/// How often a sleeper looks whether it should stop.
pub const WAKE_INTERVAL: Duration = Duration::from_millis(100);

/// From its first use on, a first Ctrl-C ends the run with a report, and a second one ends the process.
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let flag = Arc::<AtomicBool>::default();
    // Without the handlers, the first one ends the process.
    if signal_hook::flag::register_conditional_default(SIGINT, flag.clone()).is_ok() {
        signal_hook::flag::register(SIGINT, flag.clone()).ok();
    }
    flag
});

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// The first member that fails stops the others.
#[derive(Default)]
pub struct Team {
    started: OnceLock<Instant>,
    failure: OnceLock<Failure>,
}

impl Team {
    /// Gives each member a thread. The clock starts once they all have one.
    pub fn run<M: Send>(&self, members: &mut [M], work: impl Fn(&mut M) -> Result<(), Failure> + Sync) -> Duration {
        std::thread::scope(|scope| {
            for member in members {
                let run = || {
                    self.started.wait();
                    work(member).unwrap_or_else(|failure| self.fail(failure));
                };
                if let Err(fault) = std::thread::Builder::new().spawn_scoped(scope, run) {
                    self.fail(format!("cannot start a thread: {fault}; ask for fewer").into());
                }
            }
            self.started.get_or_init(Instant::now);
        });
        self.started().elapsed()
    }

    pub fn started(&self) -> Instant {
        *self.started.wait()
    }

    pub fn fail(&self, failure: Failure) {
        self.failure.set(failure).ok();
    }

    pub fn is_stopping(&self) -> bool {
        self.failure.get().is_some() || is_interrupted()
    }

    /// Returns whether to go on.
    pub fn sleep(&self, pause: Duration) -> bool {
        let began = Instant::now();
        while !self.is_stopping() {
            match pause.saturating_sub(began.elapsed()) {
                Duration::ZERO => return true,
                rest => std::thread::sleep(rest.min(WAKE_INTERVAL)),
            }
        }
        false
    }

    /// Waits for a request's turn, and gives the time since the start from which its latency counts. `None` if the
    /// run is over.
    ///
    /// A request that is `due` counts from then, however late it is sent, and is sent even after `limit` if it was
    /// due before. So a stall shows in every request that it held up.
    pub fn await_turn(&self, due: Option<Duration>, limit: Option<Duration>) -> Option<Duration> {
        let now = self.started().elapsed();
        let turn = due.unwrap_or(now);
        (limit.is_none_or(|limit| turn < limit) && self.sleep(turn.saturating_sub(now))).then_some(turn)
    }

    pub fn outcome(&self) -> Result<(), Failure> {
        self.failure.get().map_or(Ok(()), |failure| Err(failure.to_string().into()))
    }
}
