//! The seam for tasks and connections. With the disk's and the clock's, it lets a simulation run whole nodes.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;

use super::Socket;

/// What stands in for a core's executor and the machine's network.
pub trait Host {
    fn spawn(&self, task: LocalBoxFuture<'static, ()>);

    fn connect(&self, address: SocketAddr) -> LocalBoxFuture<'static, io::Result<Box<dyn Socket>>>;
}

thread_local! {
    static HOST: RefCell<Option<Rc<dyn Host>>> = const { RefCell::new(None) };
}

/// Whatever the work spawns or connects to is the host's business.
pub fn on_host<T>(host: Rc<dyn Host>, work: impl FnOnce() -> T) -> T {
    let outer = HOST.replace(Some(host));
    let outcome = work();
    HOST.set(outer);
    outcome
}

pub(super) fn current() -> Option<Rc<dyn Host>> {
    HOST.with_borrow(Clone::clone)
}

/// A task on a host. Dropping it cancels the task, unless `keep` has been sent.
pub(super) struct Hosted<T> {
    pub outcome: LocalBoxFuture<'static, T>,
    pub keep: flume::Sender<()>,
}

impl<T: 'static> Hosted<T> {
    pub fn spawn(host: &dyn Host, work: LocalBoxFuture<'static, T>) -> Self {
        let ((keep, is_kept), (done, outcome)) = (flume::bounded(1), flume::bounded(1));
        let cancellation = async move {
            if is_kept.recv_async().await.is_ok() {
                std::future::pending().await
            }
        };
        host.spawn(Box::pin(futures_lite::future::or(cancellation, async move { drop(done.send(work.await)) })));
        let outcome = async move { outcome.recv_async().await.expect("a task ends only with its owner's host") };
        Self { outcome: Box::pin(outcome), keep }
    }
}
