//! Gives every segment a digest for each TSMA, and drops those that no TSMA wants any more.

use std::rc::Rc;

use tidemill_core::catalog::{Aggregated, Buckets, Tsma};
use tidemill_core::scan::ScanColumn;
use tidemill_core::schema::Schema;
use tidemill_core::table::TableKind;
use tidemill_core::{Result, TableId, bail};

use super::Store;
use crate::digest::{Digest, Summaries};
use crate::segment::{Layout, Segment, SegmentMeta, SegmentWriter};

/// A round starts no more digests after this long, so that a new TSMA over a long history does not hold up compaction.
const ROUND_MS_MAX: u64 = 1000;

impl Store {
    /// Does one round of the work, on the newest file sets first.
    pub async fn tend_digests(&self) -> Result<()> {
        self.tend_digests_of(|segment| !segment.is_remote()).await
    }

    pub(super) async fn tend_digests_of(&self, is_due: fn(&Segment) -> bool) -> Result<()> {
        let database = self.database();
        let wanted = &database.tsmas;
        let stays =
            |digest: &Rc<Digest>| !digest.is_damaged.get() && wanted.iter().any(|tsma| tsma.buckets == digest.buckets);
        if !self.version().digests.values().flatten().all(stays) {
            let _turn = self.reshape_turn.take().await;
            self.ensure_open()?;
            self.install(|version| version.digests.values_mut().for_each(|digests| digests.retain(stays))).await?;
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let numbers: Vec<(i64, u64)> =
            self.version().segments().filter(|it| is_due(it)).map(|it| (it.meta.file_set, it.meta.number)).collect();
        let (clock, mut outcome) = (&self.resources.clock, Ok(()));
        let started_ms = clock.now_ms();
        for (file_set, number) in numbers.into_iter().rev() {
            if clock.now_ms().abs_diff(started_ms) < ROUND_MS_MAX {
                outcome = outcome.and(self.complete_digests(file_set, number, wanted).await);
            }
        }
        outcome
    }

    /// Makes those that a segment lacks, unless it has gone meanwhile.
    async fn complete_digests(&self, file_set: i64, number: u64, wanted: &[Tsma]) -> Result<()> {
        let _turn = self.reshape_turn.take().await;
        self.ensure_open()?;
        let (version, mut made) = (self.version(), Vec::<Rc<Digest>>::new());
        let mut segments = version.file_set(file_set).into_iter().flat_map(|set| &set.segments);
        let Some(source) = segments.find(|segment| segment.meta.number == number) else { return Ok(()) };
        for Tsma { buckets, .. } in wanted {
            if version.digest(source, buckets).is_none() && made.iter().all(|digest| digest.buckets != *buckets) {
                made.push(Digest::new(buckets.clone(), self.write_digest(source, buckets).await?));
            }
        }
        if made.is_empty() {
            return Ok(());
        }
        self.install(|version| version.digests.entry(number).or_default().extend(made)).await
    }

    /// `None` if the segment has no rows of the tables.
    async fn write_digest(&self, source: &Rc<Segment>, buckets: &Buckets) -> Result<Option<Rc<Segment>>> {
        let Some(Subject { columns, layout, only }) = self.subject_of(buckets).await? else { return Ok(None) };
        // Writes must never be refused for the sake of a file that can be done without.
        let spare_bytes = 2 * self.resources.settings.disk_reserve_bytes;
        let (out, level) = self.create_segment_file(source.meta.file_set, None, false, spare_bytes).await?;
        let (mut writer, mut pending) = (SegmentWriter::new(out, self.options()), Summaries::default());
        let mut current: Option<TableId> = None;
        for listing in source.directory().await? {
            for rows in source.blocks(listing).await? {
                self.ensure_open()?;
                let id = rows.entry.table;
                if let Some(ended) = current.take_if(|table| *table != id) {
                    end_table(&mut writer, ended, &layout, &mut pending, &columns).await?;
                }
                let parent = self.state.borrow().tables.standing(id).map(|standing| standing.supertable);
                if parent != Some(layout.supertable()) || only.is_some_and(|only| only != id) {
                    continue;
                }
                current = Some(id);
                pending.add(&rows, buckets, &columns).await?;
                // The last bucket may go on in the next block.
                if let closed @ 1.. = pending.blocks.len().saturating_sub(1) {
                    writer.push(id, &layout, pending.take_rows(closed, &columns)).await?;
                }
            }
            tidemill_core::runtime::yield_if_needed().await;
        }
        if let Some(ended) = current {
            end_table(&mut writer, ended, &layout, &mut pending, &columns).await?;
        }
        Ok(writer.finish().await?.map(|written| {
            let (number, range, rows) = (written.file.number, written.range, written.rows);
            let meta =
                SegmentMeta { number, range, rows, directory: written.directory, objects: None, ..source.meta.clone() };
            Rc::new(Segment::new(meta, written.file, level, self.resources.read_cache.clone()))
        }))
    }

    /// `None` if there is no such normal table, whose rows then no segment has.
    async fn subject_of(&self, buckets: &Buckets) -> Result<Option<Subject>> {
        let columns_in = |schema: &Schema| {
            let columns = buckets.columns.iter().filter_map(|&id| schema.column_by_id(id));
            columns.map(|column| ScanColumn { id: column.id, physical: column.data_type.physical() }).collect()
        };
        Ok(match &buckets.of {
            Aggregated::Children(id) => {
                let Some(columns) = self.database().supertable_by_id(*id).map(|found| columns_in(&found.schema)) else {
                    bail!(NO_SUCH_SUPERTABLE, "a TSMA's supertable was dropped meanwhile")
                };
                // Without the supertable, whose schema says nothing of a digest's columns.
                Some(Subject { columns, layout: Layout::Child(*id, None), only: None })
            }
            Aggregated::Table(name) => self.describe_named(&[name]).await?.pop().and_then(|(id, table)| {
                let TableKind::Normal(schema) = &table.kind else { return None };
                Some(Subject { columns: columns_in(schema), layout: Layout::Normal(table), only: Some(id) })
            }),
        })
    }
}

/// What a digest sums up.
struct Subject {
    columns: Vec<ScanColumn>,
    layout: Layout,
    /// The table, if it is a normal one.
    only: Option<TableId>,
}

async fn end_table(
    writer: &mut SegmentWriter,
    table: TableId,
    layout: &Layout,
    pending: &mut Summaries,
    columns: &[ScanColumn],
) -> Result<()> {
    writer.push(table, layout, pending.take_rows(pending.blocks.len(), columns)).await?;
    writer.end_table(table, layout).await
}
