//! Reads topics over the native protocol.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use tidemill_net::consumer::{Consumer, Content, Subscribe};
//! use tidemill_net::driver::{Client, Settings};
//!
//! let subscribe = Subscribe { topics: vec!["surges".into()], group: Some("alarms".into()), ..Subscribe::default() };
//! let mut consumer = Consumer::subscribe(Client::connect(&Settings::default())?, subscribe)?;
//! while let Some(delivery) = consumer.poll(Duration::from_secs(60))? {
//!     if let Content::Rows { rows, .. } = delivery.content {
//!         println!("{:?}", rows.row(0));
//!     }
//!     consumer.commit()?;
//! }
//! # Ok::<(), tidemill_core::Error>(())
//! ```

use std::time::{Duration, Instant};

use tidemill_core::{Result, bail};

use crate::driver::{Client, Prepared, unexpected_reply};
use crate::native::topic::{Call, Seek};
pub use crate::native::topic::{Content, Delivery, Share, Start, Subscribe};
use crate::native::{Reply, Request};

const FIRST_VERSION: u32 = 3;

/// One member of a group. Dropping it leaves the group, and what it has not committed goes to the others.
pub struct Consumer(Client);

impl Consumer {
    pub fn subscribe(client: Client, subscribe: Subscribe) -> Result<Self> {
        if client.welcome().version < FIRST_VERSION {
            bail!(UNSUPPORTED, "this server has no topics; upgrade it");
        }
        let mut consumer = Self(client);
        consumer.call(Call::Subscribe(subscribe.into())).map(|_| consumer)
    }

    /// The next delivery, as soon as there is one. `None` if there was none in that time.
    pub fn poll(&mut self, wait: Duration) -> Result<Option<Delivery>> {
        let started = Instant::now();
        loop {
            let wait_ms = wait.saturating_sub(started.elapsed()).as_millis().try_into().unwrap_or(u32::MAX);
            match self.call(Call::Poll { wait_ms })? {
                Reply::Delivery(delivery) if delivery.is_well_formed() => return Ok(Some(*delivery)),
                Reply::End if wait_ms == 0 || started.elapsed() >= wait => return Ok(None),
                Reply::End => {}
                _ => return Err(unexpected_reply()),
            }
        }
    }

    /// Records that all that has been polled is dealt with.
    pub fn commit(&mut self) -> Result<()> {
        self.call(Call::Commit).map(drop)
    }

    /// Goes on after that offset, in a vgroup that this consumer has.
    pub fn seek(&mut self, topic: &str, vgroup: u32, offset: u64) -> Result<()> {
        self.call(Call::Seek(Seek { topic: topic.to_owned(), vgroup, offset }.into())).map(drop)
    }

    /// The vgroups that it has had since its last poll.
    pub fn assignment(&mut self) -> Result<Vec<Share>> {
        match self.call(Call::Assignment)? {
            Reply::Assignment(shares) => Ok(*shares),
            _ => Err(unexpected_reply()),
        }
    }

    /// Whether the connection is lost. Subscribe anew, on any node, to go on from the group's commit.
    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    fn call(&mut self, call: Call) -> Result<Reply> {
        self.0.exchange(&Prepared::new(0, Request::Consume(call.into()))?)
    }
}
