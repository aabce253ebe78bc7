//! Which files make up a vnode, in memory and in its manifest.
//!
//! Invariant: the files that the manifest names are durable before it is, and hold the effect of every log entry up to
//! its `applied`. A version never changes, so a reader that holds one keeps its files.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use tidemill_core::catalog::{Buckets, RETENTIONS_MAX};
use tidemill_core::{LogIndex, SupertableId, TableId, Term, TimeRange, VgroupId};

use crate::digest::{Digest, DigestMeta};
use crate::log::{Members, Milestone};
use crate::segment::{Segment, SegmentMeta};
use crate::tables::{TableFile, TableFileMeta};

/// The state, other than tables and rows, that replaying the log starts from.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub applied: LogIndex,
    /// That entry's term.
    #[serde(default = "term_of_format_1")]
    pub term: Term,
    #[serde(default = "Members::of_format_1")]
    pub members: Members,
    pub next_table: TableId,
    /// Remembered so that a write which was on its way cannot create a child again.
    pub dropped_supertables: BTreeSet<SupertableId>,
    /// The last entry that dropped a table or deleted rows.
    pub last_removal: LogIndex,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seal: Option<Seal>,
    /// The newest transaction whose split was called off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unsealed: Option<u64>,
    /// For each vgroup that was split to make this one, the table id that it would have given next.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub inherited: BTreeMap<VgroupId, TableId>,
}

/// The entry at which a split has stopped the vnode.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    pub transaction: u64,
    pub index: LogIndex,
    pub term: Term,
}

fn term_of_format_1() -> Term {
    Term(1)
}

impl Checkpoint {
    pub fn milestone(&self) -> Milestone {
        let term = if self.applied == LogIndex(0) { Term(0) } else { self.term };
        Milestone { index: self.applied, term, members: self.members.clone() }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub checkpoint: Checkpoint,
    pub last_file: u64,
    /// Oldest first.
    pub table_files: Vec<TableFileMeta>,
    pub segments: Vec<SegmentMeta>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub digests: Vec<DigestMeta>,
}

#[derive(Clone, Default)]
pub struct Version {
    pub checkpoint: Checkpoint,
    pub table_files: Vec<Rc<TableFile>>,
    /// In order of time.
    pub file_sets: Rc<[FileSet]>,
    /// The same for each coarser level of RETENTIONS.
    pub rolled_up: [Rc<[FileSet]>; RETENTIONS_MAX - 1],
    /// By the number of the segment that they sum up.
    pub digests: BTreeMap<u64, Vec<Rc<Digest>>>,
}

/// The segments of one DURATION of time.
#[derive(Clone)]
pub struct FileSet {
    pub id: i64,
    /// What its rows span.
    pub range: TimeRange,
    /// Oldest first. There is at least one.
    pub segments: Vec<Rc<Segment>>,
}

impl FileSet {
    pub fn of(segments: &[Rc<Segment>]) -> Self {
        let range = segments.iter().fold(TimeRange::EMPTY, |range, segment| range.hull(segment.meta.range));
        Self { id: segments[0].meta.file_set, range, segments: segments.to_vec() }
    }
}

impl Version {
    /// Those of raw rows, and of every level.
    pub fn all_file_sets(&self) -> impl Iterator<Item = &FileSet> {
        self.file_sets.iter().chain(self.rolled_up.iter().flat_map(|sets| sets.iter()))
    }

    pub fn segments(&self) -> impl Iterator<Item = &Rc<Segment>> {
        self.all_file_sets().flat_map(|set| &set.segments)
    }

    pub fn file_set(&self, id: i64) -> Option<&FileSet> {
        self.file_sets.binary_search_by_key(&id, |set| set.id).ok().map(|position| &self.file_sets[position])
    }

    pub fn digest(&self, source: &Segment, buckets: &Buckets) -> Option<&Rc<Digest>> {
        self.digests.get(&source.meta.number)?.iter().find(|digest| digest.buckets == *buckets)
    }

    pub fn replace_segments(&mut self, removed: &[Rc<Segment>], added: impl IntoIterator<Item = Rc<Segment>>) {
        self.digests.retain(|source, _| removed.iter().all(|gone| gone.meta.number != *source));
        let stays = |segment: &&Rc<Segment>| !removed.iter().any(|gone| Rc::ptr_eq(gone, segment));
        let mut segments: Vec<Rc<Segment>> = self.segments().filter(stays).cloned().chain(added).collect();
        segments.sort_by_key(|segment| (segment.meta.rollup_level, segment.meta.file_set, segment.meta.index));
        let sets_of = |level: usize| {
            let start = |level| segments.partition_point(|segment| segment.meta.rollup_level < level);
            let sets = segments[start(level)..start(level + 1)].chunk_by(|a, b| a.meta.file_set == b.meta.file_set);
            sets.map(FileSet::of).collect()
        };
        (self.file_sets, self.rolled_up) = (sets_of(0), std::array::from_fn(|coarser| sets_of(coarser + 1)));
    }

    pub fn manifest(&self, last_file: u64) -> Manifest {
        Manifest {
            checkpoint: self.checkpoint.clone(),
            last_file,
            table_files: self.table_files.iter().map(|file| file.meta.clone()).collect(),
            segments: self.segments().map(|segment| segment.meta.clone()).collect(),
            digests: self.digests.iter().flat_map(|(&source, all)| all.iter().map(move |it| it.meta(source))).collect(),
        }
    }
}
