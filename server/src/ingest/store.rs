//! Sends a batch to its vnodes, and learns from their answers.

use futures_util::future::join_all;
use tidemill_core::catalog::account::Privilege;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::write::WriteBuilder;
use tidemill_core::{Code, Result, TableId};
use tidemill_sql::access::WrittenTable;

use super::WriteReport;
use super::batch::{Batch, Destination, Series};
use super::cache::KnownTable;

/// For each table that a frame described, the index of the series that owns it and the vnode's answer.
type Answers = Vec<(usize, Result<TableId>)>;

impl Batch {
    /// After an error, the other vgroups' rows may be stored. Writing them again changes nothing.
    pub async fn store(mut self) -> Result<WriteReport> {
        self.authorize().await?;
        self.destination.ingest.expected.set((self.series.len(), self.keys.len()));
        let builders = std::mem::take(&mut self.builders).into_iter().zip(0..);
        let sends = builders.filter(|(builder, _)| !builder.is_empty());
        let outcomes = join_all(sends.map(|(builder, position)| self.send(builder, position))).await;
        let mut answers: Vec<Option<Result<TableId>>> = vec![None; self.series.len()];
        for outcome in outcomes {
            outcome?.into_iter().for_each(|(owner, answer)| answers[owner] = Some(answer));
        }
        let (mut report, mut learned) = (WriteReport::default(), Vec::new());
        for (series, origin) in self.series.iter().zip(&self.origins) {
            let id = match &answers[origin.owner as usize] {
                Some(Err(error)) => {
                    report.refuse(origin.first_line, series.lines.into(), error.clone());
                    continue;
                }
                Some(Ok(id)) => Some(*id),
                None => self.origins[origin.owner as usize].cached_id,
            };
            report.stored_lines += u64::from(series.lines);
            if let Some(id) = id.filter(|&id| origin.cached_id != Some(id)) {
                let vgroup_position = series.place.vgroup_position;
                learned.push((origin.cache_key, KnownTable { name: origin.table_name, vgroup_position, id }));
            }
        }
        let ingest = &self.destination.ingest;
        ingest.share(&learned);
        let mut cache = ingest.series.borrow_mut();
        learned.into_iter().for_each(|(series, table)| cache.put(series, table));
        Ok(report)
    }

    /// Refuses the whole batch if the user may not write to one of its tables.
    async fn authorize(&self) -> Result<()> {
        let Destination { rights, database, .. } = &self.destination;
        if rights.covers(Privilege::Write, database) {
            return Ok(());
        }
        let describe = |series: &Series| self.destination.describe(&self.keys[series.key.clone()], &series.measurement);
        let tables: Vec<_> = self.series.iter().map(describe).collect::<Option<_>>().expect("they fit");
        let written = tables.iter().map(|table| WrittenTable {
            name: &table.name,
            supertable: table.supertable(),
            described: Some(table),
        });
        rights.require_writes(database, written).await
    }

    async fn send(&self, builder: WriteBuilder, position: u32) -> Result<Answers> {
        let cluster = &self.destination.ingest.cluster;
        let vgroup = self.destination.database.vgroups[position as usize].id;
        let frame = builder.finish();
        let (owners, applied) = match cluster.mutate(vgroup, frame.clone()).await {
            Ok(applied) if applied.tables.is_empty() => return Ok(Vec::new()),
            Ok(applied) => {
                let mut owners = self.owners(position);
                owners.retain(|&owner| self.origins[owner].cached_id.is_none());
                (owners, applied)
            }
            Err(error) if error.code == Code::STALE_TABLE => {
                let owners = self.owners(position);
                let by_name = self.with_tables_described(&frame, &owners);
                (owners, cluster.mutate(vgroup, by_name).await?)
            }
            Err(error) => return Err(error),
        };
        assert_eq!(owners.len(), applied.tables.len(), "a vnode answers for each table that a write describes");
        Ok(owners.into_iter().zip(applied.tables).collect())
    }

    /// The series that own a vgroup's tables, in the order of its frame's runs.
    fn owners(&self, position: u32) -> Vec<usize> {
        let is_owner = |&index: &usize| {
            self.series[index].place.vgroup_position == position && self.origins[index].owner as usize == index
        };
        let mut owners: Vec<usize> = (0..self.series.len()).filter(is_owner).collect();
        owners.sort_by_key(|&owner| self.series[owner].place.section);
        owners
    }

    /// The same rows with no table ids, so that none can be stale and dropped tables are created anew.
    fn with_tables_described(&self, frame: &Frame<Mutation>, owners: &[usize]) -> Frame<Mutation> {
        let Mutation::Write(mut sections) = frame.to_message() else { unreachable!("the frame was built as a write") };
        let mut tables = owners.iter().map(|&owner| {
            let series = &self.series[owner];
            self.destination.describe(&self.keys[series.key.clone()], &series.measurement)
        });
        for section in &mut sections {
            section.runs.iter_mut().for_each(|run| run.table = None);
            section.described = tables.by_ref().take(section.runs.len()).collect::<Option<_>>().expect("they fit");
        }
        Frame::new(&Mutation::Write(sections))
    }
}
