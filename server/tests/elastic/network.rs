//! Connections between simulated processes. Each delivers its bytes in order, after a delay of its own.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures_lite::{AsyncRead, AsyncWrite};
use futures_util::future::LocalBoxFuture;
use tidemill_core::runtime::{Clock, Socket, on_host};
use tidemill_server::HostedNode;

use crate::executor::Process;

#[derive(Default)]
pub struct Network {
    pub listeners: RefCell<BTreeMap<IpAddr, (Process, Rc<HostedNode>)>>,
    /// The machine whose traffic is counted, and the writes and bytes that it has sent and been sent.
    pub tapped: Cell<Option<IpAddr>>,
    pub traffic: Cell<(u64, u64)>,
}

/// One direction.
#[derive(Default)]
struct Pipe {
    /// With when each arrives. An empty one is the end.
    chunks: VecDeque<(i64, Vec<u8>)>,
    reader: Option<Waker>,
}

struct End {
    process: Process,
    incoming: Rc<RefCell<Pipe>>,
    outgoing: Rc<RefCell<Pipe>>,
    delay: Duration,
    is_tapped: bool,
    arrival: Option<LocalBoxFuture<'static, ()>>,
}

pub async fn connect(from: Process, to: SocketAddr) -> io::Result<Box<dyn Socket>> {
    let world = from.world.clone();
    let delay = Duration::from_micros(world.rng.borrow_mut().u64(100..3000));
    world.sleep(2 * delay).await;
    let (listener, node) =
        world.network.listeners.borrow().get(&to.ip()).cloned().ok_or(io::ErrorKind::ConnectionRefused)?;
    let is_tapped = world.network.tapped.get().is_some_and(|tapped| [from.address, to.ip()].contains(&tapped));
    let (there, back, peer): (Rc<_>, Rc<_>, _) = (Rc::default(), Rc::default(), SocketAddr::new(from.address, 1));
    let end =
        |process, incoming, outgoing| Box::new(End { process, incoming, outgoing, delay, is_tapped, arrival: None });
    on_host(Rc::new(listener.clone()), || node.accept(end(listener, Rc::clone(&there), Rc::clone(&back)), peer));
    Ok(end(from, back, there))
}

impl End {
    fn send(&self, bytes: Vec<u8>) {
        let (world, mut pipe) = (&self.process.world, self.outgoing.borrow_mut());
        if self.is_tapped {
            world.network.traffic.update(|(writes, all)| (writes + 1, all + bytes.len() as u64));
        }
        pipe.chunks.push_back((world.now_nanos() + self.delay.as_nanos() as i64, bytes));
        pipe.reader.take().into_iter().for_each(Waker::wake);
    }
}

impl Drop for End {
    fn drop(&mut self) {
        if !self.process.is_mute.get() {
            self.send(Vec::new());
        }
    }
}

impl AsyncRead for End {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut [u8]) -> Poll<io::Result<usize>> {
        let (world, pipe) = (self.process.world.clone(), self.incoming.clone());
        let Pipe { chunks, reader } = &mut *pipe.borrow_mut();
        let Some((due_nanos, bytes)) = chunks.front_mut() else {
            *reader = Some(context.waker().clone());
            return Poll::Pending;
        };
        if let Ok(early_nanos @ 1..) = u64::try_from(*due_nanos - world.now_nanos()) {
            let sleep = async move { world.sleep(Duration::from_nanos(early_nanos)).await };
            ready!(self.arrival.insert(Box::pin(sleep)).as_mut().poll(context));
        }
        let length = bytes.len().min(out.len());
        out[..length].copy_from_slice(&bytes[..length]);
        bytes.drain(..length);
        if bytes.is_empty() && length > 0 {
            chunks.pop_front();
        }
        Poll::Ready(Ok(length))
    }
}

impl AsyncWrite for End {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if !bytes.is_empty() {
            self.send(bytes.to_vec());
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
