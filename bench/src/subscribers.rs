//! The consumers of a subscribe job, which read until their topics fall silent.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use tidemill_net::consumer::{Consumer, Content, Start, Subscribe};

use crate::arguments::Arguments;
use crate::consumers::Report;
use crate::encoder::literal::quoted;
use crate::node::Node;
use crate::output::NamedFile;
use crate::queries::tabulate;
use crate::threads::{Team, WAKE_INTERVAL};
use crate::{Failure, database};

pub struct Subscribers {
    /// Each with the query that makes it, unless it exists.
    pub topics: Vec<(String, Option<String>)>,
    pub count: u32,
    /// By default a new one, which is dropped afterwards.
    pub group: Option<String>,
    /// Whether each consumer has a group of its own, and so reads everything.
    pub are_independent: bool,
    pub join_at_once: bool,
    pub client_id: String,
    pub start: Start,
    pub silence_max: Duration,
    /// A consumer stops once it has so many.
    pub rows_max: Option<u64>,
    pub commit_period: Option<Duration>,
    pub rows_file: Option<PathBuf>,
    pub names_tables: bool,
}

#[derive(Default)]
struct Member {
    number: u32,
    consumer: Option<Consumer>,
    messages: u64,
    rows: u64,
    last_message: Duration,
}

impl Subscribers {
    pub fn read(&self, node: &Node, arguments: &Arguments) -> Result<Report, Failure> {
        let mut client = node.connect()?;
        for (name, sql) in self.topics.iter().filter_map(|(name, sql)| Some((name, sql.as_ref()?))) {
            database::execute(&mut client, &format!("CREATE TOPIC IF NOT EXISTS {} AS {sql}", quoted(name)))?;
        }
        let group = self.group.clone().unwrap_or_else(|| format!("bench_{:x}", fastrand::u64(..)));
        let group_of = |number| if self.are_independent { format!("{group}_{number}") } else { group.clone() };
        let join = |member: &mut Member| {
            let (group, client_id) = (Some(group_of(member.number)), self.client_id.clone());
            let topics = self.topics.iter().map(|(name, _)| name.clone()).collect();
            let subscribe = Subscribe { topics, group, client_id, start: self.start };
            member.consumer = Some(Consumer::subscribe(node.connect()?, subscribe)?);
            Ok::<_, Failure>(())
        };
        let mut members = Vec::from_iter((0..self.count).map(|number| Member { number, ..Member::default() }));
        let team = Team::default();
        if self.join_at_once {
            team.run(&mut members, join);
            team.outcome()?;
        } else {
            members.iter_mut().try_for_each(join)?;
        }
        let team = Team::default();
        team.run(&mut members, |member| self.consume(member, &team, arguments.duration));
        for group in (0..self.count).map(group_of).filter(|_| self.group.is_none()) {
            for (topic, _) in &self.topics {
                // Only the database's creator may, and a group that stays does no harm.
                client.execute(&format!("DROP CONSUMER GROUP IF EXISTS FORCE `{group}` ON {}", quoted(topic))).ok();
            }
        }
        team.outcome()?;
        let elapsed = members.iter().map(|member| member.last_message).max().unwrap_or_default();
        Ok(Report { shares: members.iter().map(|member| (member.messages, member.rows)).collect(), elapsed })
    }

    fn consume(&self, member: &mut Member, team: &Team, duration: Option<Duration>) -> Result<(), Failure> {
        let Some(mut consumer) = member.consumer.take() else { return Ok(()) };
        let path = self.rows_file.as_ref().map(|path| format!("{}_{}", path.display(), member.number));
        let file = path.map(|path| NamedFile::create(path.as_ref())).transpose()?;
        let mut committed = Instant::now();
        while let Some(now) = team.await_turn(None, duration)
            && self.rows_max.is_none_or(|rows_max| member.rows < rows_max)
        {
            let Some(delivery) = consumer.poll(self.silence_max.min(WAKE_INTERVAL))? else {
                if now.saturating_sub(member.last_message) >= self.silence_max {
                    break;
                }
                continue;
            };
            member.messages += 1;
            if let Content::Rows { heading, rows, tables } = delivery.content {
                member.rows += rows.rows as u64;
                let runs = tables.iter().filter(|_| self.names_tables);
                let labels = runs.flat_map(|(name, rows)| std::iter::repeat_n(name.as_str(), *rows as usize));
                file.as_ref().map_or(Ok(()), |file| file.append(&tabulate(&heading.fields, &rows, labels)))?;
            }
            member.last_message = team.started().elapsed();
            if self.commit_period.is_some_and(|period| committed.elapsed() >= period) {
                committed = consumer.commit().map(|()| Instant::now())?;
            }
        }
        Ok(self.commit_period.map_or(Ok(()), |_| consumer.commit())?)
    }
}
