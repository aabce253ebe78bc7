//! Time slices: a core that has run tasks for this long stops to look for messages and completed I/O.
//!
//! glommio's own preemption timer is not used. If it fires just before the task queues are run, as it does whenever the
//! thread loses its CPU at that moment, the executor takes the core for idle and sleeps with tasks still runnable. So
//! tasks are metered here, and a slice ends with a datagram to the core itself. Its receipt interrupts the task queues
//! as the timer would, but always after they have run.
//!
//! Invariant: the kernel holds a receive for the next datagram. glommio submits one only when it next looks for I/O, so
//! each is prepared a slice ahead, just before the datagram that makes it look.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use glommio::net::UnixDatagram;

const SLICE: Duration = Duration::from_micros(500);
/// A write stops many times, for its socket, its log and other cores, and each time a query or a flush gets a slice
/// whatever their shares. So these get short ones while writes are under way.
const SLICE_BESIDE_WRITES: Duration = Duration::from_micros(100);
const WRITES_EXPECTED_FOR: Duration = Duration::from_millis(10);

thread_local! {
    /// What earlier polls have used of this slice.
    static SPENT: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    /// When the running task is due to give way.
    static DUE_AT: Cell<Option<Instant>> = const { Cell::new(None) };
    static WRITTEN_AT: Cell<Option<Instant>> = const { Cell::new(None) };
    static BELL: RefCell<Option<Bell>> = const { RefCell::new(None) };
}

struct Bell {
    sender: UnixDatagram,
    receiver: Rc<UnixDatagram>,
    /// The last two receives, kept because dropping one cancels it. Nobody needs their outcome.
    receives: [Option<LocalBoxFuture<'static, ()>>; 2],
}

impl Bell {
    fn prepare_receive(&mut self) {
        let receiver = self.receiver.clone();
        let mut receive = async move { drop(receiver.recv(&mut [0]).await) }.boxed_local();
        (&mut receive).now_or_never();
        self.receives = [self.receives[1].take(), Some(receive)];
    }

    fn ring(&mut self) {
        self.prepare_receive();
        drop(self.sender.send(&[0]).now_or_never());
    }
}

/// Ends this core's slices until it is dropped.
pub(super) struct Slicer;

impl Slicer {
    pub async fn start() -> io::Result<Self> {
        let (sender, receiver) = UnixDatagram::pair()?;
        let mut bell = Bell { sender, receiver: Rc::new(receiver), receives: [None, None] };
        bell.prepare_receive();
        // Only a look for I/O can end this wait, and it submits the first receive.
        glommio::executor().spawn_blocking(|| ()).await;
        BELL.set(Some(bell));
        Ok(Self)
    }
}

impl Drop for Slicer {
    fn drop(&mut self) {
        BELL.take();
    }
}

/// Says that this core is in the middle of a write.
pub fn note_write() {
    WRITTEN_AT.set(DUE_AT.get().map(|_| Instant::now()));
}

/// Counts a task's polls against the slice.
pub(super) async fn metered<T>(future: impl Future<Output = T>, yields_to_writes: bool) -> T {
    let mut future = pin!(future);
    poll_fn(|context| {
        let start = Instant::now();
        let is_writing = || WRITTEN_AT.get().is_some_and(|written| start < written + WRITES_EXPECTED_FOR);
        let slice = if yields_to_writes && is_writing() { SLICE_BESIDE_WRITES } else { SLICE };
        DUE_AT.set(Some(start + slice.saturating_sub(SPENT.get())));
        let outcome = future.as_mut().poll(context);
        DUE_AT.set(None);
        SPENT.set(SPENT.get() + start.elapsed());
        if SPENT.get() >= slice {
            SPENT.set(Duration::ZERO);
            BELL.with_borrow_mut(|bell| bell.as_mut().map(Bell::ring));
        }
        outcome
    })
    .await
}

/// Gives way if the slice is used up. It is cheap, and does nothing outside an executor.
pub async fn yield_if_needed() {
    if DUE_AT.get().is_some_and(|due| Instant::now() >= due) {
        // Once so that the core looks around, and again because the queues that it wakes line up behind this one.
        glommio::executor().yield_task_queue_now().await;
        glommio::executor().yield_task_queue_now().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::{Clock, Queue, SystemClock, block_on, spawn};

    #[test]
    fn a_busy_task_lets_timers_and_other_threads_be_heard() {
        let (sender, receiver) = flume::bounded(1);
        let other_thread = std::thread::spawn(move || (0..20).for_each(|number| sender.send(number).unwrap()));
        let heard = block_on(async move || {
            let is_done = Rc::new(Cell::new(false));
            let may_stop = is_done.clone();
            let busy = spawn(Queue::Query, async move {
                let started = Instant::now();
                while !may_stop.get() {
                    assert!(started.elapsed() < Duration::from_secs(60), "the other tasks never got their turn");
                    yield_if_needed().await;
                }
            });
            let mut heard = Vec::new();
            while let Ok(number) = receiver.recv_async().await {
                SystemClock.sleep(Duration::from_millis(1)).await;
                heard.push(number);
            }
            is_done.set(true);
            busy.await;
            heard
        });
        other_thread.join().unwrap();
        assert_eq!(heard.unwrap(), Vec::from_iter(0..20));
    }
}
