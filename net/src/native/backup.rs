//! The native messages of `tidemill backup` and `restore`, since version 3. They never change once released.
//!
//! Definitions and pieces travel as a backup stores them: see `docs/formats/backup.md`.

use rkyv::{Archive, Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Call {
    /// Answered with [`Answer::Definitions`].
    Describe,
    /// Holds a vgroup as it is now, in place of the one before. Answered with [`Answer::Slices`].
    Open {
        vgroup: u32,
    },
    /// The next piece of the open vgroup's tables, or of one of its slices. [`Answer::Done`] follows the last.
    Read {
        slice: Option<u32>,
    },
    /// Fails if `Begin` would, and changes nothing.
    Rehearse(Box<Begin>),
    /// Creates a database and its supertables.
    Begin(Box<Begin>),
    /// Creates tables in the database that was begun last. They replace those of any other `vgroup` for `Write`.
    CreateTables {
        vgroup: u32,
        piece: Vec<u8>,
    },
    Write(Box<Write>),
    /// Returns once every replica has the database's rows in its files.
    Flush,
    /// Adds what depends on the tables of all that was begun. Answered with [`Answer::LeftOut`].
    Finish(Box<Finish>),
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Begin {
    /// In JSON.
    pub database: Vec<u8>,
    pub name: String,
    pub vgroups: u32,
    pub replicas: u32,
    /// Whether a database of that name is dropped first.
    pub overwrites: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Write {
    pub level: u32,
    pub file_set: i64,
    pub piece: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Finish {
    /// In JSON.
    pub accounts: Vec<u8>,
    pub creates_users: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Answer {
    Done,
    /// In JSON.
    Definitions(Vec<u8>),
    Slices(Vec<Slice>),
    Piece(Vec<u8>),
    /// A sentence for each thing that could not be restored.
    LeftOut(Vec<String>),
}

/// A vgroup's rows on one level of RETENTIONS, in a stretch of one file set.
#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Slice {
    pub level: u32,
    pub file_set: i64,
    /// Pieces that were read from a slice with the same one are as good as this slice's.
    pub fingerprint: Option<[u8; 32]>,
}

#[cfg(test)]
mod tests {
    use tidemill_core::frame::{Frame, checksum};

    use super::*;
    use crate::native::{Reply, Request};

    #[test]
    fn the_bytes_of_version_3_are_unchanged() {
        let bytes = || vec![1, 2, 3];
        let begin = Begin { database: bytes(), name: "a name".into(), vgroups: 2, replicas: 3, overwrites: true };
        let calls = [
            Call::Describe,
            Call::Open { vgroup: 1 },
            Call::Read { slice: Some(2) },
            Call::Rehearse(begin.clone().into()),
            Call::Begin(begin.into()),
            Call::CreateTables { vgroup: 1, piece: bytes() },
            Call::Write(Write { level: 1, file_set: -2, piece: bytes() }.into()),
            Call::Flush,
            Call::Finish(Finish { accounts: bytes(), creates_users: true }.into()),
        ];
        let answers = [
            Answer::Done,
            Answer::Definitions(bytes()),
            Answer::Slices(vec![Slice { level: 1, file_set: 2, fingerprint: Some([3; 32]) }]),
            Answer::Piece(bytes()),
            Answer::LeftOut(vec!["a sentence".into()]),
        ];
        let requests = calls.map(|call| Frame::new(&Request::Backup(call.into())).as_bytes().to_vec());
        let replies = answers.map(|answer| Frame::new(&Reply::Backup(answer.into())).as_bytes().to_vec());
        assert_eq!(checksum(&[&requests.concat(), &replies.concat()]), 3_671_908_133);
    }
}
