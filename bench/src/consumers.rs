//! Measures how fast a group of consumers reads a topic.

use std::fmt;
use std::time::{Duration, Instant};

use tidemill_core::Error;
use tidemill_net::consumer::{Consumer, Content, Start, Subscribe};

use crate::Failure;
use crate::node::Node;
use crate::output::Output;
use crate::report::per_second;
use crate::threads::is_interrupted;

const POLL_WAIT: Duration = Duration::from_millis(100);
const COMMIT_PERIOD: Duration = Duration::from_secs(1);
/// How long the group may take to share out the vgroups.
const SETTLE_WAIT_MAX: Duration = Duration::from_secs(10);

pub struct Report {
    /// The messages and the rows of each consumer.
    pub shares: Vec<(u64, u64)>,
    pub elapsed: Duration,
}

pub fn topic_of(database: &str) -> String {
    format!("{database}_bench")
}

/// A topic of all that is written to the database. It must exist before the rows, so that their log is kept.
pub fn create_topic(node: &Node) -> Result<(), Failure> {
    let (database, topic) = (node.database(), topic_of(node.database()));
    node.connect()?.execute(&format!("CREATE TOPIC IF NOT EXISTS `{topic}` AS DATABASE `{database}`"))?;
    Ok(())
}

/// A new group reads the topic from the start of its log to the end that it finds, and is then dropped.
pub fn read(node: &Node, topic: &str, count: u32) -> Result<Report, Failure> {
    let group = format!("bench_{:x}", fastrand::u64(..));
    let mut consumers = settled(node, topic, &group, count)?;
    let started = Instant::now();
    let shares = std::thread::scope(|scope| {
        let running: Vec<_> = consumers.iter_mut().map(|consumer| scope.spawn(|| drain(consumer))).collect();
        running.into_iter().map(|thread| thread.join().expect("a consumer panicked")).collect::<Result<Vec<_>, _>>()
    });
    let elapsed = started.elapsed();
    drop(consumers);
    // Only the database's creator may, and a group that stays does no harm.
    node.connect()?.execute(&format!("DROP CONSUMER GROUP IF EXISTS FORCE `{group}` ON `{topic}`")).ok();
    Ok(Report { shares: shares?, elapsed })
}

/// Consumers that have shared out the vgroups, each at the start of its logs.
fn settled(node: &Node, topic: &str, group: &str, count: u32) -> Result<Vec<Consumer>, Failure> {
    let (topics, group, client_id) = (vec![topic.to_owned()], Some(group.to_owned()), "tidemill bench".to_owned());
    let subscribe = Subscribe { topics, group, client_id, start: Start::Earliest };
    let join = |_| Consumer::subscribe(node.connect()?, subscribe.clone());
    let mut consumers = (0..count).map(join).collect::<Result<Vec<_>, Error>>()?;
    let (started, vgroups) = (Instant::now(), consumers[0].assignment()?.len());
    loop {
        let mut counts = Vec::new();
        for consumer in &mut consumers {
            consumer.poll(Duration::ZERO)?;
            let shares = consumer.assignment()?;
            shares.iter().try_for_each(|share| consumer.seek(topic, share.vgroup, share.begin))?;
            counts.push(shares.len());
        }
        let is_even =
            counts.iter().all(|&shares| shares <= vgroups.div_ceil(counts.len()) && shares >= vgroups / counts.len());
        match is_even && counts.iter().sum::<usize>() == vgroups {
            true => return Ok(consumers),
            false if started.elapsed() > SETTLE_WAIT_MAX => return Err("the consumers did not settle on shares".into()),
            false => std::thread::sleep(POLL_WAIT),
        }
    }
}

fn drain(consumer: &mut Consumer) -> Result<(u64, u64), Error> {
    let (goal, mut committed, mut messages, mut all_rows) = (consumer.assignment()?, Instant::now(), 0, 0);
    loop {
        let delivery = consumer.poll(Duration::ZERO)?;
        let is_within = |vgroup, offset| goal.iter().any(|share| share.vgroup == vgroup && offset < share.end);
        let has_come_far = delivery.as_ref().is_none_or(|it| !is_within(it.vgroup, it.offset));
        if let Some(delivery) = delivery {
            messages += 1;
            all_rows += if let Content::Rows { rows, .. } = delivery.content { rows.rows as u64 } else { 0 };
        }
        if committed.elapsed() >= COMMIT_PERIOD {
            committed = consumer.commit().map(|()| Instant::now())?;
        }
        if is_interrupted()
            || has_come_far && !consumer.assignment()?.iter().any(|share| is_within(share.vgroup, share.offset))
        {
            return Ok((messages, all_rows));
        }
    }
}

impl Report {
    fn rows(&self) -> u64 {
        self.shares.iter().map(|(_, rows)| rows).sum()
    }

    fn rate(&self) -> f64 {
        per_second(self.rows(), self.elapsed)
    }

    pub fn tell(&self, output: &mut Output) {
        output.say(self);
        output.figures.insert("read".to_owned(), self.to_json());
    }

    fn to_json(&self) -> serde_json::Value {
        let share = |(messages, rows): &(u64, u64)| serde_json::json!({ "messages": messages, "rows": rows });
        serde_json::json!({
            "rows": self.rows(),
            "seconds": self.elapsed.as_secs_f64(),
            "rows_per_second": self.rate(),
            "consumers": Vec::from_iter(self.shares.iter().map(share)),
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rows, elapsed, count, rate) = (self.rows(), self.elapsed, self.shares.len(), self.rate());
        write!(formatter, "Read {rows} rows in {elapsed:.3?} with {count} consumers: {rate:.0} rows/s")?;
        let mut shares = self.shares.iter().zip(1..);
        shares.try_for_each(|((messages, rows), number)| {
            write!(formatter, "\nConsumer {number}: {rows} rows in {messages} messages")
        })
    }
}
