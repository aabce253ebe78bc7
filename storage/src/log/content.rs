//! What a log holds besides its state machine's payloads: the entries and the vote of consensus.

use std::path::Path;

use serde::{Deserialize, Serialize};
use tidemill_core::runtime::Disk;
use tidemill_core::{DnodeId, LogIndex, Result, Term};

use crate::file::{Format, damaged, read_sealed, write_sealed};

/// No payload starts with this: a frame has its own magic, and the catalogue's records are JSON.
const MEMBERS_MAGIC: &[u8] = b"TMMB";

/// The replicas of a group, by id.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    pub voters: Vec<u64>,
    pub learners: Vec<u64>,
}

impl Members {
    /// Those of a new group. A founding replica has the id of its dnode.
    pub fn founding(dnodes: &[DnodeId]) -> Self {
        Self { voters: dnodes.iter().map(|dnode| dnode.0.into()).collect(), learners: Vec::new() }
    }

    /// Those of every group in format 1, which had one node.
    pub(crate) fn of_format_1() -> Self {
        Self::founding(&[DnodeId::FOUNDER])
    }

    pub fn to_payload(&self) -> Vec<u8> {
        [MEMBERS_MAGIC, &serde_json::to_vec(self).expect("our own types are valid JSON")].concat()
    }
}

/// A place in a log, with all that consensus needs to go on from there.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Milestone {
    pub index: LogIndex,
    pub term: Term,
    pub members: Members,
}

impl Milestone {
    /// In format 1 every entry had term 1.
    pub(crate) fn of_format_1(index: LogIndex) -> Self {
        Self { index, term: Term(index.0.min(1)), members: Members::of_format_1() }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Content<'a> {
    Blank,
    Members(Members),
    Data(&'a [u8]),
}

impl<'a> Content<'a> {
    pub fn parse(payload: &'a [u8], path: &Path) -> Result<Self> {
        match payload.strip_prefix(MEMBERS_MAGIC) {
            Some(json) => serde_json::from_slice(json).map(Self::Members).map_err(|cause| damaged(path, cause)),
            None if payload.is_empty() => Ok(Self::Blank),
            None => Ok(Self::Data(payload)),
        }
    }
}

/// Which replica a log belongs to, and its latest vote.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot {
    pub replica: u64,
    pub term: Term,
    pub candidate: Option<u64>,
}

impl Ballot {
    const FILE_NAME: &str = "vote";

    /// `None` in a log of format 1, and after a salvage.
    pub async fn read(disk: &dyn Disk, folder: &Path) -> Result<Option<Self>> {
        read_sealed(disk, &folder.join(Self::FILE_NAME), Format::VOTE).await
    }

    /// Only the task that appends to the log may call this, since they stage their files under one name.
    pub async fn write(&self, disk: &dyn Disk, folder: &Path) -> Result<()> {
        write_sealed(disk, &folder.join(Self::FILE_NAME), Format::VOTE, self).await
    }
}
