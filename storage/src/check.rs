//! Verifies a stopped node's vnode, and salvages what is intact.
//!
//! Invariant: salvage may lose rows, and says which, but never gives one table another's. Once anything is lost, the
//! ids of tables created later may differ from those that the log uses, so entries that name such ids are left out.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::catalog::Database;
use tidemill_core::frame::{Frame, unarchive};
use tidemill_core::mutation::Mutation;
use tidemill_core::{Code, DnodeId, Error, LogIndex, Result, TableId, Term, TimeRange, VgroupId};

use crate::file::{Failed, create_folder, damaged, read_whole};
use crate::log::{Ballot, Content, Log, Members, intact_records};
use crate::memtable::sections_of;
use crate::store::set_aside;
use crate::{Resources, Store, folders};

/// One damaged file.
#[derive(Debug, Clone, PartialEq)]
pub struct Damage {
    pub cause: Error,
    pub lost: Vec<Loss>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Loss {
    /// Rows of the table within the range. Other files may still hold some rows of that range.
    Rows {
        table: String,
        range: TimeRange,
    },
    /// Rows of a table whose own record is lost.
    UnknownTable(TimeRange),
    /// Log entries that cannot be read or applied, so that what they changed is not known.
    Entries {
        first: LogIndex,
        last: LogIndex,
    },
    /// The names, tags and deletions of some tables, and so their rows.
    TableRecords,
    Vgroup,
}

/// With `salvage`, leaves the vnode so that it opens, and sets damaged files aside under `*.damaged`. That is only for
/// a vgroup's only replica: any other would no longer agree with the rest.
pub async fn check_vnode(
    resources: &Rc<Resources>,
    dnode: DnodeId,
    vgroup: VgroupId,
    database: Arc<Database>,
    salvage: bool,
) -> Result<Vec<Damage>> {
    let (disk, dirs) = (&*resources.disk, &resources.settings.data_dirs);
    let mut reports = Vec::new();
    let on_lost_tables = |cause| {
        reports.push(Damage { cause: only_damage(cause)?, lost: vec![Loss::TableRecords] });
        Ok(())
    };
    let store = match Store::open(resources.clone(), vgroup, database, on_lost_tables).await {
        Ok(store) => store,
        Err(cause) => {
            let cause = only_damage(cause)?;
            if salvage {
                for dir in dirs.all() {
                    set_aside(disk, &dir.vnode(vgroup)).await?;
                }
                Store::create(resources, vgroup, dnode.0.into(), Members::founding(&[dnode])).await?;
            }
            return Ok(vec![Damage { cause, lost: vec![Loss::Vgroup] }]);
        }
    };
    reports.extend(store.check_table_files().await?);
    let folder = folders::log_folder(&dirs.primary().vnode(vgroup));
    let mut replay = Replay { store: &store, last: store.applied(), trusted_below: None, lost: Vec::new() };
    replay.trusted_below = reports.iter().any(|report| !report.lost.is_empty()).then(|| store.next_table());
    let log_damage = replay.run(resources, &folder).await?;
    let (last, lost) = (replay.last, replay.lost);
    match (log_damage, reports.last_mut()) {
        (Some(cause), _) => reports.push(Damage { cause, lost }),
        (None, Some(report)) => report.lost.extend(lost),
        (None, None) => {}
    }
    if salvage && !reports.is_empty() {
        store.flush_all_as_of(last).await?;
        set_aside(disk, &folder).await?;
        create_folder(disk, &folder).await?;
    }
    reports.extend(store.check_segments(salvage).await?);
    Ok(reports)
}

/// Damage is a finding. Any other error, such as a refused file or an outage, must never cost a row, and ends the check.
pub(crate) fn only_damage(cause: Error) -> Result<Error> {
    if cause.code == Code::DAMAGED { Ok(cause) } else { Err(cause) }
}

struct Replay<'a> {
    store: &'a Store,
    /// The last entry that was applied or given up.
    last: LogIndex,
    /// The next table id as of the first loss.
    trusted_below: Option<TableId>,
    lost: Vec<Loss>,
}

impl Replay<'_> {
    /// Replays as a start would and, if that meets damage, then whatever is intact after it.
    async fn run(&mut self, resources: &Resources, folder: &Path) -> Result<Option<Error>> {
        let (disk, applied) = (&resources.disk, self.last);
        let replay = async |index: LogIndex, term: Term, content: Content<'_>, path: &Path| {
            self.take(index, term, content, path).await
        };
        let Err(cause) = Log::recover(disk.clone(), folder.to_owned(), 0, applied, replay).await else {
            return Ballot::read(&**disk, folder).await.err().map(only_damage).transpose();
        };
        let cause = only_damage(cause)?;
        self.trusted_below.get_or_insert(self.store.next_table());
        let files: Vec<(LogIndex, PathBuf)> = Log::files_after(&**disk, folder, self.last).await.unwrap_or_default();
        let mut synced = self.last.next();
        for (position, (first, path)) in files.iter().enumerate() {
            let superseded_from = files.get(position + 1).map(|(next_first, _)| *next_first);
            let bytes = read_whole(&**disk, path).await.or_cannot("read", path)?;
            for (record, _) in intact_records(&bytes, *first, path).into_iter().flatten() {
                synced = synced.max(record.durable);
                let is_next = record.index > self.last && superseded_from.is_none_or(|from| record.index < from);
                if is_next && let Ok(content) = Content::parse(record.payload, path) {
                    self.take(record.index, record.term, content, path)
                        .await
                        .or_else(|it| only_damage(it).map(drop))?;
                }
            }
        }
        self.give_up_to(synced);
        Ok(Some(cause))
    }

    fn give_up_to(&mut self, last: LogIndex) {
        if last > self.last {
            self.lost.push(Loss::Entries { first: self.last.next(), last });
            self.last = last;
        }
    }

    async fn take(&mut self, index: LogIndex, term: Term, content: Content<'_>, path: &Path) -> Result<()> {
        let (frame, members) = match content {
            Content::Data(bytes) => (Some(Frame::verify_copy(bytes).map_err(|cause| damaged(path, cause))?), None),
            Content::Members(members) => (None, Some(members)),
            Content::Blank => (None, None),
        };
        self.give_up_to(LogIndex(index.0 - 1));
        match frame {
            Some(frame) => self.apply(index, &Arc::new(frame)).await?,
            None => self.store.pass(self.store.applied().next(), term, members),
        }
        self.last = index;
        Ok(())
    }

    async fn apply(&mut self, index: LogIndex, frame: &Arc<Frame<Mutation>>) -> Result<()> {
        let is_trusted = |id: TableId| self.trusted_below.is_none_or(|limit| id < limit && self.store.has_table(id));
        if frame.to_message().table_ids().into_iter().all(is_trusted) {
            let lookups = self.store.look_up(frame).await?;
            self.store.apply(self.store.applied().next(), frame, lookups).ok();
        } else if sections_of(frame).is_empty() {
            self.give_up_to(index);
        } else {
            self.note_lost_rows(frame).await?;
        }
        Ok(())
    }

    async fn note_lost_rows(&mut self, frame: &Frame<Mutation>) -> Result<()> {
        for section in sections_of(frame) {
            let (mut described, mut start) = (section.described.iter(), 0);
            for run in section.runs.iter() {
                let mut times = Vec::new();
                let end = run.end.to_native() as usize;
                section.timestamps.append_to(std::mem::replace(&mut start, end)..end, &mut times);
                let range = TimeRange::spanning(bytemuck::cast_slice(&times));
                let loss = match run.table.as_ref().map(unarchive) {
                    None => described.next().map(|table| Loss::Rows { table: table.name.to_string(), range }),
                    Some(TableId::ELSEWHERE) => continue,
                    Some(id) => {
                        self.store.losses(id..=id, range).await?.pop().filter(|_| Some(id) < self.trusted_below)
                    }
                };
                self.lost.extend((!range.is_empty()).then(|| loss.unwrap_or(Loss::UnknownTable(range))));
            }
        }
        Ok(())
    }
}
