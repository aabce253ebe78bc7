//! A client that never stops writing, and knows what was acknowledged.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::support::{Http, wait_until};

pub const CREATE: &str = "CREATE DATABASE d PRECISION 'ns' VGROUPS 3 REPLICA 3";
/// Enough for each batch to reach every vgroup.
pub const HOSTS: u64 = 24;
pub const RESUME_WITHIN: Duration = Duration::from_secs(3);

/// One line for each host. `writer` tells its tables from other writers'.
pub fn batch(writer: u64, step: u64) -> String {
    let mut lines = String::new();
    (0..HOSTS).for_each(|host| {
        writeln!(lines, "m,w=w{writer},host=h{host} step={step}i {}000000000", 1_700_000_000 + step).unwrap()
    });
    lines
}

/// The query whose answer must be [`totals`].
pub fn totals_query(writer: u64, steps: u64) -> String {
    format!("SELECT count(*), sum(step) FROM d.m WHERE w = 'w{writer}' AND step < {steps}")
}

pub fn totals(steps: u64) -> [u64; 2] {
    [HOSTS * steps, HOSTS * steps * (steps - 1) / 2]
}

#[derive(Default)]
struct Progress {
    steps: AtomicU64,
    refusals: Mutex<Vec<String>>,
    longest_wait: Mutex<Duration>,
    is_stopped: AtomicBool,
}

pub struct Writer {
    id: u64,
    progress: Arc<Progress>,
    thread: Option<JoinHandle<()>>,
}

impl Writer {
    /// A batch that is not acknowledged is sent again, as an agent would.
    pub fn start(id: u64, client: Http) -> Self {
        let progress = Arc::new(Progress::default());
        let shared = progress.clone();
        let thread = std::thread::spawn(move || {
            let mut since = Instant::now();
            while !shared.is_stopped.load(SeqCst) {
                match client.try_post("/influxdb/v1/write?db=d", batch(id, shared.steps.load(SeqCst))) {
                    Ok(reply) if reply.status == 204 => {
                        let mut longest = shared.longest_wait.lock().unwrap();
                        *longest = std::mem::replace(&mut since, Instant::now()).elapsed().max(*longest);
                        shared.steps.fetch_add(1, SeqCst);
                    }
                    Ok(reply) => shared.refusals.lock().unwrap().push(reply.text()),
                    Err(_) => {}
                }
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        let writer = Self { id, progress, thread: Some(thread) };
        writer.advance();
        writer
    }

    /// Waits for a few more batches to be acknowledged.
    pub fn advance(&self) {
        let before = self.progress.steps.load(SeqCst);
        wait_until("writes to be acknowledged", || self.progress.steps.load(SeqCst) > before + 3);
    }

    /// Asserts that no write was refused, and none waited longer than it may.
    #[track_caller]
    pub fn assert_undisturbed(&self) {
        self.advance();
        let waited = *self.progress.longest_wait.lock().unwrap();
        println!("the longest wait for a write was {waited:?}");
        // A leader that has only just restarted cannot tell whether a write was made, and leaves the retry to the client.
        let refusals = self.progress.refusals.lock().unwrap().clone();
        assert!(refusals.len() <= 1 && refusals.iter().all(|refusal| refusal.contains("cannot tell")), "{refusals:?}");
        assert!(waited < RESUME_WITHIN, "a write waited {waited:?}");
    }

    /// Asserts that a node has every acknowledged row, once.
    #[track_caller]
    pub fn assert_stored(&self, node: &Http) {
        let steps = self.progress.steps.load(SeqCst);
        assert_eq!(node.sql(&totals_query(self.id, steps)), json!([totals(steps)]));
    }

    pub fn stop(&mut self) {
        self.progress.is_stopped.store(true, SeqCst);
        self.thread.take().into_iter().for_each(|thread| thread.join().unwrap());
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.progress.is_stopped.store(true, SeqCst);
    }
}
