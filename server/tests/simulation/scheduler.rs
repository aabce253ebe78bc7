//! Runs tasks in an order that a seed decides. A crash is simply the scheduler being dropped.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};

use tidemill_core::testing::Rng;

type Work = Pin<Box<dyn Future<Output = ()>>>;

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

#[derive(Clone, Default)]
pub struct Spawner(Rc<RefCell<Vec<Work>>>);

impl Spawner {
    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        self.0.borrow_mut().push(Box::pin(work));
    }
}

pub struct Scheduler {
    pub spawner: Spawner,
    tasks: Vec<(Work, Arc<Woken>)>,
    rng: Rng,
}

impl Scheduler {
    pub fn new(seed: u64) -> Self {
        Self { spawner: Spawner::default(), tasks: Vec::new(), rng: Rng::with_seed(seed) }
    }

    /// Drops every task, also those that have yet to start.
    pub fn discard(&mut self) {
        self.tasks.clear();
        self.spawner.0.take();
    }

    /// Polls one task that is awake. Whether there was one.
    pub fn step(&mut self) -> bool {
        self.tasks.extend(self.spawner.0.take().into_iter().map(|work| (work, Arc::new(Woken(true.into())))));
        let awake: Vec<usize> = (0..self.tasks.len()).filter(|&task| self.tasks[task].1.0.load(Relaxed)).collect();
        let Some(task) = self.rng.choice(awake) else { return false };
        let (work, woken) = &mut self.tasks[task];
        woken.0.store(false, Relaxed);
        if work.as_mut().poll(&mut Context::from_waker(&Waker::from(woken.clone()))).is_ready() {
            drop(self.tasks.remove(task));
        }
        true
    }
}
