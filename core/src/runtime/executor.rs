//! One pinned executor per core, with a task queue for each kind of work.

use std::cell::OnceCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use glommio::{Latency, LocalExecutorBuilder, Placement, Shares, TaskQueueHandle};

use super::host::{self, Hosted};
use super::slice::{Slicer, metered};

/// The ring's registered buffers count against RLIMIT_MEMLOCK, so they are few; larger transfers use the heap.
const RING_BUFFER_BYTES: usize = 64 << 10;
/// Parsing, binding and evaluating recurse as deep as a statement nests.
const STACK_BYTES: usize = 16 << 20;
/// As good as never: [`Slicer`] does the preempting.
const PREEMPT_TIMER: Duration = Duration::from_secs(24 * 60 * 60);

/// The kinds of work that share a core.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Queue {
    /// Mailboxes and logs: short tasks that others wait for.
    Commit,
    /// Connections, and the parsing of what they send.
    Ingest,
    Query,
    Flush,
    Compaction,
}

impl Queue {
    const ALL: [Self; 5] = [Self::Commit, Self::Ingest, Self::Query, Self::Flush, Self::Compaction];

    fn create(self) -> TaskQueueHandle {
        let shares = match self {
            Self::Commit | Self::Ingest => 1000,
            Self::Query => 400,
            Self::Flush => 300,
            Self::Compaction => 100,
        };
        glommio::executor().create_task_queue(Shares::Static(shares), Latency::NotImportant, &format!("{self:?}"))
    }
}

thread_local! {
    static QUEUES: OnceCell<[TaskQueueHandle; Queue::ALL.len()]> = const { OnceCell::new() };
}

/// A running task. Dropping it cancels the task.
#[must_use]
pub struct Task<T>(Running<T>);

enum Running<T> {
    OnCore(glommio::Task<T>),
    Hosted(Hosted<T>),
}

impl<T> Task<T> {
    /// Lets the task run on without an owner.
    pub fn detach(self) {
        match self.0 {
            Running::OnCore(task) => drop(task.detach()),
            Running::Hosted(task) => drop(task.keep.send(())),
        }
    }
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        match &mut self.0 {
            Running::OnCore(task) => Pin::new(task).poll(context),
            Running::Hosted(task) => task.outcome.as_mut().poll(context),
        }
    }
}

/// Starts a task on this core.
pub fn spawn<T: 'static>(queue: Queue, future: impl Future<Output = T> + 'static) -> Task<T> {
    if let Some(host) = host::current() {
        return Task(Running::Hosted(Hosted::spawn(&*host, Box::pin(future))));
    }
    let handle = QUEUES.with(|queues| queues.get_or_init(|| Queue::ALL.map(Queue::create))[queue as usize]);
    Task(Running::OnCore(
        glommio::spawn_local_into(metered(future, !matches!(queue, Queue::Commit | Queue::Ingest)), handle)
            .expect("a core's queues live as long as it does"),
    ))
}

/// The thread of one core.
pub struct CoreThread<T>(std::thread::JoinHandle<io::Result<T>>);

impl<T> CoreThread<T> {
    /// Waits for the core's main task, and passes on its panic.
    pub fn join(self) -> io::Result<T> {
        self.0.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// Runs `main` on a new thread with its own executor and ring, pinned to `cpu` if one is given.
pub fn start_core<T: Send + 'static>(
    name: String,
    cpu: Option<usize>,
    main: impl AsyncFnOnce() -> T + Send + 'static,
) -> io::Result<CoreThread<T>> {
    let run = move || {
        let executor = LocalExecutorBuilder::new(cpu.map_or(Placement::Unbound, Placement::Fixed))
            .io_memory(RING_BUFFER_BYTES)
            .preempt_timer(PREEMPT_TIMER)
            .make()?;
        executor.run(async {
            let _slicer = Slicer::start().await?;
            Ok(metered(main(), false).await)
        })
    };
    std::thread::Builder::new().name(name).stack_size(STACK_BYTES).spawn(run).map(CoreThread)
}

/// Runs `main` to its end on an unpinned executor, for commands and tests.
pub fn block_on<T: Send + 'static>(main: impl AsyncFnOnce() -> T + Send + 'static) -> io::Result<T> {
    start_core("tidemill".to_owned(), None, main)?.join()
}

/// The CPUs that this process may run on.
pub fn allowed_cpus() -> io::Result<Vec<usize>> {
    // SAFETY: a CPU set is a plain array of bits, for which all zeros is valid.
    let mut set: libc::cpu_set_t = unsafe { std::mem::zeroed() };
    // SAFETY: the size given is that of the set which the call fills.
    if unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: every CPU asked for is below CPU_SETSIZE.
    Ok((0..libc::CPU_SETSIZE as usize).filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &set) }).collect())
}
