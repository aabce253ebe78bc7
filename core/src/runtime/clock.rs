//! The clock seam.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::time::{Duration, Instant, SystemTime};

use async_trait::async_trait;
use glommio::timer::Timer;

use super::Signal;

/// As good as for ever. A timer that lay beyond the range of `Instant` would panic.
const SLEEP_MAX: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

#[async_trait(?Send)]
pub trait Clock {
    /// Wall time since the Unix epoch. It may step backwards.
    fn now_nanos(&self) -> i64;

    async fn sleep(&self, duration: Duration);

    /// The processor time that the process has used.
    fn busy_nanos(&self) -> i64 {
        0
    }

    /// Zero if the clock has stepped back past that moment.
    fn nanos_since(&self, began_nanos: i64) -> u64 {
        (self.now_nanos() - began_nanos).max(0) as u64
    }

    fn now_ms(&self) -> i64 {
        self.now_nanos().div_euclid(1_000_000)
    }
}

/// The machine's clock. Sleeping needs a core's executor.
pub struct SystemClock;

#[async_trait(?Send)]
impl Clock for SystemClock {
    fn now_nanos(&self) -> i64 {
        SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_nanos() as i64)
    }

    fn busy_nanos(&self) -> i64 {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the call writes only to the structure that it is given.
        unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
        time.tv_sec * 1_000_000_000 + time.tv_nsec
    }

    async fn sleep(&self, duration: Duration) {
        // glommio registers a timer anew at each poll, removes only the last registration, and looks at them all on
        // every turn. So each poll replaces the timer, which leaves none behind.
        let (started, duration, mut timer) = (Instant::now(), duration.min(SLEEP_MAX), None);
        poll_fn(|context| Pin::new(timer.insert(Timer::new(duration.saturating_sub(started.elapsed())))).poll(context))
            .await;
    }
}

/// A clock that moves only when told to.
pub struct ManualClock {
    now_nanos: Cell<i64>,
    moved: Signal,
}

impl ManualClock {
    pub fn new(now_nanos: i64) -> Self {
        Self { now_nanos: Cell::new(now_nanos), moved: Signal::default() }
    }

    pub fn advance(&self, duration: Duration) {
        self.now_nanos.set(self.now_nanos.get() + duration.as_nanos() as i64);
        self.moved.raise();
    }
}

#[async_trait(?Send)]
impl Clock for ManualClock {
    fn now_nanos(&self) -> i64 {
        self.now_nanos.get()
    }

    async fn sleep(&self, duration: Duration) {
        let deadline = self.now_nanos().saturating_add(duration.as_nanos() as i64);
        self.moved.until(|| self.now_nanos() >= deadline).await;
    }
}

/// The future's output, or `None` if the time runs out first, in which case the future is dropped.
pub async fn timeout<T>(clock: &dyn Clock, duration: Duration, future: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        clock.sleep(duration).await;
        None
    };
    futures_lite::future::or(async { Some(future.await) }, expiry).await
}
