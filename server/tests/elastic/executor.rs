//! Runs the tasks of many processes in an order that a seed decides. Time passes only when none of them can run.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::LocalBoxFuture;
use tidemill_core::runtime::{Clock, Host, Socket, on_host};
use tidemill_core::testing::Rng;

use crate::network::Network;

const START_NANOS: i64 = 1_700_000_000_000_000_000;
/// Of simulated time, for anything that is waited for.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct World {
    pub rng: RefCell<Rng>,
    pub network: Network,
    pub steps: Cell<u64>,
    now_nanos: Cell<i64>,
    last_id: Cell<u64>,
    tasks: RefCell<BTreeMap<u64, Task>>,
    awake: Arc<Mutex<Vec<u64>>>,
    timers: RefCell<BTreeMap<(i64, u64), Waker>>,
}

/// One run of a program on one machine.
#[derive(Clone)]
pub struct Process {
    pub world: Rc<World>,
    pub address: IpAddr,
    /// Whether its machine has gone without a word, so that its connections do not close but fall silent.
    pub is_mute: Rc<Cell<bool>>,
    is_alive: Rc<Cell<bool>>,
}

struct Task {
    process: Rc<Process>,
    work: LocalBoxFuture<'static, ()>,
    alarm: Arc<Alarm>,
}

struct Alarm {
    task: u64,
    has_rung: AtomicBool,
    awake: Arc<Mutex<Vec<u64>>>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        if !self.has_rung.swap(true, Relaxed) {
            self.awake.lock().unwrap().push(self.task);
        }
    }
}

/// Takes a timer back when its sleeper is dropped.
struct Timer<'a>(&'a World, (i64, u64));

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.0.timers.borrow_mut().remove(&self.1);
    }
}

impl World {
    pub fn new(seed: u64) -> Rc<Self> {
        fastrand::seed(seed);
        let (network, steps, last_id, tasks, awake, timers) = Default::default();
        let (rng, now_nanos) = (Rng::with_seed(seed).into(), Cell::new(START_NANOS));
        Rc::new(Self { rng, network, steps, now_nanos, last_id, tasks, awake, timers })
    }

    pub fn process(self: &Rc<Self>, address: IpAddr) -> Process {
        Process { world: self.clone(), address, is_mute: Rc::default(), is_alive: Rc::new(Cell::new(true)) }
    }

    /// Polls one task, or else moves the time on to the next timer.
    pub fn step(&self) {
        let mut awake = self.awake.lock().unwrap();
        if awake.is_empty() {
            drop(awake);
            let ((due_nanos, _), waker) = self.timers.borrow_mut().pop_first().expect("some task will wake");
            self.now_nanos.update(|now| now.max(due_nanos));
            return waker.wake();
        }
        let chosen = self.rng.borrow_mut().usize(..awake.len());
        let id = awake.swap_remove(chosen);
        drop(awake);
        let Some(mut task) = self.tasks.borrow_mut().remove(&id) else { return };
        self.steps.update(|steps| steps + 1);
        task.alarm.has_rung.store(false, Relaxed);
        let waker = Waker::from(task.alarm.clone());
        if on_host(task.process.clone(), || task.work.as_mut().poll(&mut Context::from_waker(&waker))).is_pending() {
            self.tasks.borrow_mut().insert(id, task);
        }
    }

    #[track_caller]
    pub fn run_until(&self, what: &str, mut is_done: impl FnMut() -> bool) {
        let deadline = self.now_nanos() + PATIENCE.as_nanos() as i64;
        while !is_done() {
            assert!(self.now_nanos() < deadline, "gave up waiting for {what}");
            self.step();
        }
    }

    pub fn run_for(&self, duration: Duration) {
        let end = self.now_nanos() + duration.as_nanos() as i64;
        self.run_until("time to pass", || self.now_nanos() >= end);
    }

    /// Drops every task, which frees all that they hold.
    pub fn end(&self) {
        drop(self.tasks.take());
    }

    fn new_id(&self) -> u64 {
        self.last_id.replace(self.last_id.get() + 1)
    }
}

#[async_trait(?Send)]
impl Clock for World {
    fn now_nanos(&self) -> i64 {
        self.now_nanos.get()
    }

    async fn sleep(&self, duration: Duration) {
        let timer = Timer(self, (self.now_nanos().saturating_add(duration.as_nanos() as i64), self.new_id()));
        let wait = |context: &mut Context<'_>| {
            if self.now_nanos() >= timer.1.0 {
                return Poll::Ready(());
            }
            self.timers.borrow_mut().insert(timer.1, context.waker().clone());
            Poll::Pending
        };
        poll_fn(wait).await;
    }
}

impl Process {
    /// The outcome never comes if the process dies first.
    pub fn start<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> flume::Receiver<T> {
        let (done, outcome) = flume::bounded(1);
        self.spawn(Box::pin(async move { drop(done.send(work.await)) }));
        outcome
    }

    pub fn kill(&self) {
        self.is_alive.set(false);
        let is_ours = |_: &u64, task: &mut Task| Rc::ptr_eq(&task.process.is_alive, &self.is_alive);
        let tasks: Vec<_> = self.world.tasks.borrow_mut().extract_if(.., is_ours).collect();
        on_host(Rc::new(self.clone()), || drop(tasks));
    }
}

impl Host for Process {
    fn spawn(&self, work: LocalBoxFuture<'static, ()>) {
        if self.is_alive.get() {
            let id = self.world.new_id();
            let alarm = Arc::new(Alarm { task: id, has_rung: false.into(), awake: self.world.awake.clone() });
            alarm.clone().wake();
            self.world.tasks.borrow_mut().insert(id, Task { process: Rc::new(self.clone()), work, alarm });
        }
    }

    fn connect(&self, address: SocketAddr) -> LocalBoxFuture<'static, io::Result<Box<dyn Socket>>> {
        Box::pin(crate::network::connect(self.clone(), address))
    }
}
