//! Reads every stored block of a vnode, and rebuilds its files from those that are intact.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::Path;
use std::rc::Rc;

use tidemill_core::runtime::Disk;
use tidemill_core::{LogIndex, Result, TableId, TimeRange};

use super::Store;
use crate::cells::Rows;
use crate::check::{Damage, Loss, only_damage};
use crate::file::{Failed, if_present};
use crate::read::{Block, Piece};
use crate::segment::{Segment, SegmentWriter, StoredRows};

const TABLES_AT_ONCE: usize = 1024;

impl Store {
    /// One report for each damaged segment. With `salvage`, each is also replaced by its intact blocks.
    pub(crate) async fn check_segments(&self, salvage: bool) -> Result<Vec<Damage>> {
        let mut reports = Vec::new();
        for segment in self.version().segments() {
            let (mut tables, mut damage) = (BTreeSet::new(), None);
            self.read_blocks(segment, &mut tables, &mut damage).await?;
            if let Some(damage) = damage {
                if salvage {
                    self.keep_intact_blocks(segment, &Vec::from_iter(tables)).await?;
                }
                reports.push(damage);
            }
        }
        Ok(reports)
    }

    /// One report for each damaged table file. What is intact of those moves to memory, so that a flush replaces them.
    pub(crate) async fn check_table_files(&self) -> Result<Vec<Damage>> {
        let mut reports = Vec::new();
        for wreck in self.view().wrecks(&self.resources).await? {
            self.state.borrow_mut().tables.absorb(&wreck);
            let lost = Vec::from_iter(wreck.has_lost_tables().then_some(Loss::TableRecords));
            reports.push(Damage { cause: wreck.cause, lost });
        }
        Ok(reports)
    }

    /// Writes what is in memory, as of entry `applied`.
    pub(crate) async fn flush_all_as_of(&self, applied: LogIndex) -> Result<()> {
        self.state.borrow_mut().checkpoint.applied = applied.max(self.applied());
        self.store_frozen(self.freeze()).await
    }

    /// One for each of the tables that exists.
    pub(crate) async fn losses(&self, tables: RangeInclusive<TableId>, range: TimeRange) -> Result<Vec<Loss>> {
        let (view, mut lost) = (self.view(), Vec::new());
        let ids: Vec<TableId> = view.roster.ids_from(*tables.start()).take_while(|id| id <= tables.end()).collect();
        for some in ids.chunks(TABLES_AT_ONCE) {
            let described = view.describe(some).await?.into_iter();
            lost.extend(described.map(|(_, table)| Loss::Rows { table: table.name.clone(), range }));
        }
        Ok(lost)
    }

    /// Notes the tables that have an intact block, and the first cause of damage with all that is lost.
    async fn read_blocks(
        &self,
        segment: &Rc<Segment>,
        tables: &mut BTreeSet<TableId>,
        damage: &mut Option<Damage>,
    ) -> Result<()> {
        let mut note = async |cause, first: TableId, last: TableId, range| {
            let (cause, lost) = (only_damage(cause)?, self.losses(first..=last, range).await?);
            damage.get_or_insert_with(|| Damage { cause, lost: Vec::new() }).lost.extend(lost);
            Ok(())
        };
        let directory = match segment.directory().await {
            Ok(directory) => directory,
            Err(cause) => return note(cause, TableId(0), self.next_table(), segment.meta.range).await,
        };
        for listing in directory {
            match segment.blocks(listing).await {
                Err(cause) => note(cause, listing.first_table, listing.last_table, listing.range).await?,
                Ok(blocks) => {
                    for block in blocks {
                        let entry = block.entry;
                        match rows_of(block).await {
                            Ok(_) => tables.extend([entry.table]),
                            Err(cause) => note(cause, entry.table, entry.table, entry.range).await?,
                        }
                    }
                }
            }
        }
        Ok(())
    }

    async fn keep_intact_blocks(&self, segment: &Rc<Segment>, tables: &[TableId]) -> Result<()> {
        let segments = [segment.clone()];
        let mut plan = self.plan_rewrite(&segments, tables);
        // The blocks are copied as they are, deleted rows and all.
        plan.deletions_applied = segment.meta.deletions_applied;
        let copy = async |table: TableId, layout: &_, writer: &mut SegmentWriter| {
            let listings = segment.directory().await?.iter();
            for listing in listings.filter(|listing| (listing.first_table..=listing.last_table).contains(&table)) {
                let blocks = segment.blocks(listing).await.or_else(|cause| only_damage(cause).map(|_| Vec::new()))?;
                for block in blocks.into_iter().filter(|block| block.entry.table == table) {
                    match rows_of(block).await {
                        Ok(rows) => writer.push(table, layout, rows).await?,
                        Err(cause) => drop(only_damage(cause)?),
                    }
                }
            }
            Ok(())
        };
        let written = self.write_segment_with(&plan, copy).await?;
        self.install(|version| version.replace_segments(&segments, written)).await?;
        set_aside(&*self.resources.disk, &segment.file.path).await
    }
}

async fn rows_of(block: StoredRows) -> Result<Rows> {
    Block::Whole(Piece::stored(block)).rows(|_| true).await
}

/// Keeps a damaged file or folder under a name that the node ignores.
pub(crate) async fn set_aside(disk: &dyn Disk, path: &Path) -> Result<()> {
    if_present(disk.rename(path, &path.with_added_extension("damaged")).await).map(drop).or_cannot("rename", path)
}
