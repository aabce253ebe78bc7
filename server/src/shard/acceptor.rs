//! Accepts connections on every core, and gives each to the core that has the fewest.

use std::cell::{Cell, RefCell};
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tidemill_core::runtime::{Accepted, Listener, Queue, Signal, Task, spawn};
use tidemill_core::{Result, error};

use super::Shard;
use crate::front::{Front, Protocol};
use crate::mailbox::Letter;

/// Accepting fails mostly for lack of file descriptors, which takes a while to pass.
const ACCEPT_RETRY_PERIOD: Duration = Duration::from_millis(250);

pub struct Acceptor {
    shard: Rc<Shard>,
    front: Rc<Front>,
    /// Bound from the start, but not accepted from until the node has recovered.
    idle_listeners: RefCell<Vec<(Protocol, TcpListener)>>,
    listening: RefCell<Vec<Task<()>>>,
    open: Cell<usize>,
    closed: Signal,
}

impl Acceptor {
    pub fn new(shard: Rc<Shard>, front: Front, listeners: Vec<(Protocol, TcpListener)>) -> Self {
        let (listening, open, closed) = Default::default();
        Self { shard, front: Rc::new(front), idle_listeners: RefCell::new(listeners), listening, open, closed }
    }

    pub fn front(&self) -> &Rc<Front> {
        &self.front
    }

    pub fn listen(self: &Rc<Self>) -> Result<()> {
        self.front.check_exposure()?;
        for (protocol, listener) in self.idle_listeners.take() {
            let listener = Listener::adopt(listener).map_err(|cause| error!(INTERNAL, "cannot listen: {cause}"))?;
            self.listening.borrow_mut().push(spawn(Queue::Commit, self.clone().accept(protocol, listener)));
        }
        Ok(())
    }

    /// Serves a connection that was counted for this core when it was accepted.
    pub fn serve(self: &Rc<Self>, protocol: Protocol, accepted: Accepted) {
        let this = self.clone();
        self.open.update(|open| open + 1);
        let serve = async move {
            // This fails only if the client has gone already.
            if let Ok((socket, peer)) = accepted.into_socket() {
                this.front.clone().serve(protocol, socket, peer).await;
            }
            this.shard.mailboxes.connections(this.shard.core).fetch_sub(1, Relaxed);
            this.open.update(|open| open - 1);
            this.closed.raise();
        };
        spawn(Queue::Ingest, serve).detach();
    }

    /// Stops accepting, and waits for the requests under way.
    pub async fn drain(&self) {
        self.listening.take();
        self.front.drain();
        self.closed.until(|| self.open.get() == 0).await;
    }

    async fn accept(self: Rc<Self>, protocol: Protocol, listener: Listener) {
        let Shard { core, mailboxes, resources, .. } = &*self.shard;
        loop {
            match listener.accept().await {
                Ok(accepted) => {
                    let load = |other: &usize| (mailboxes.connections(*other).load(Relaxed), other != core);
                    let chosen = (0..mailboxes.cores()).min_by_key(load).expect("there is a core");
                    mailboxes.connections(chosen).fetch_add(1, Relaxed);
                    mailboxes.post(chosen, Letter::Connection(protocol, accepted)).await.ok();
                }
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}; raise the limit on open files (`ulimit -n`)");
                    resources.clock.sleep(ACCEPT_RETRY_PERIOD).await;
                }
            }
        }
    }
}
