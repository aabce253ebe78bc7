//! The backups of one place. They share their pieces, each of which is named by its SHA-256.
//!
//! Invariant: nothing is handed out before its checksum has been compared, and no file is removed that is not ours.

use std::collections::HashSet;
use std::io;

use super::Result;
use super::manifest::{Manifest, Piece, is_sha256, sha256};
use super::place::{FILE_BYTES_MAX, Place, PlaceFlags};

const BACKUPS: &str = "backups";
const PIECES: &str = "pieces";
const EXTENSION: &str = ".manifest";

pub struct Repository {
    place: Box<dyn Place>,
    pub shown: String,
}

fn piece_key(sha256: &str) -> String {
    format!("{PIECES}/{}/{sha256}", &sha256[..2])
}

fn manifest_key(name: &str) -> String {
    format!("{BACKUPS}/{name}{EXTENSION}")
}

impl Repository {
    pub fn open(flags: PlaceFlags, writes: bool) -> Result<Self> {
        let shown = flags.place.display().to_string().trim_end_matches('/').to_owned();
        Ok(Self { place: flags.open(writes)?, shown })
    }

    fn explain<T>(&self, action: &str, key: &str, outcome: io::Result<T>) -> Result<T> {
        outcome.map_err(|fault| format!("cannot {action} {}/{key}: {fault}", self.shown).into())
    }

    /// Oldest first.
    pub fn names(&self) -> Result<Vec<String>> {
        let keys = self.explain("list", BACKUPS, self.place.list(BACKUPS))?;
        let names = keys.iter().filter_map(|key| key.strip_suffix(EXTENSION));
        let is_ours = |name: &&str| name.starts_with(|first: char| first.is_ascii_digit()) && name.ends_with('Z');
        let mut names: Vec<String> = names.filter(is_ours).map(str::to_owned).collect();
        names.sort();
        Ok(names)
    }

    pub fn manifest(&self, name: &str) -> Result<Manifest> {
        let key = manifest_key(name);
        let bytes = self.explain("read", &key, self.place.get(&key))?;
        Manifest::from_bytes(&bytes).map_err(|fault| format!("{}/{key} {fault}", self.shown).into())
    }

    /// Makes it a backup, and gives its name.
    pub fn add_manifest(&self, manifest: &Manifest) -> Result<String> {
        let present = self.pieces()?;
        if let Some(lost) = manifest.pieces().find(|piece| !present.contains(&piece.sha256)) {
            return Err(format!("{}/{} was removed meanwhile; try again", self.shown, piece_key(&lost.sha256)).into());
        }
        let started = jiff::Timestamp::from_nanosecond(manifest.started_nanos.into())?;
        let (name, bytes) = (started.strftime("%Y%m%dT%H%M%S%.3fZ").to_string(), manifest.to_bytes());
        if bytes.len() as u64 > FILE_BYTES_MAX {
            return Err("the list of pieces is longer than 1 GiB; back up fewer databases at once".into());
        }
        let key = manifest_key(&name);
        self.explain("write", &key, self.place.put(&key, bytes)).map(|()| name)
    }

    /// The SHA-256 of each that is there, sound or not.
    pub fn pieces(&self) -> Result<HashSet<String>> {
        let keys = self.explain("list", PIECES, self.place.list(PIECES))?;
        let paths = keys.iter().filter_map(|key| key.split_once('/'));
        let ours = paths.filter(|(folder, name)| is_sha256(name) && name[..2] == **folder);
        Ok(ours.map(|(_, name)| name.to_owned()).collect())
    }

    pub fn piece(&self, piece: &Piece) -> Result<Vec<u8>> {
        let key = piece_key(&piece.sha256);
        let bytes = self.explain("read", &key, self.place.get(&key))?;
        if sha256(&bytes) != piece.sha256 {
            return Err(format!("{}/{key} is damaged: its checksum is wrong", self.shown).into());
        }
        Ok(bytes)
    }

    pub fn add_piece(&self, piece: &Piece, bytes: Vec<u8>) -> Result<()> {
        let key = piece_key(&piece.sha256);
        self.explain("write", &key, self.place.put(&key, bytes))
    }

    /// Of the backups with the same selection as the one just made, keeps that many. Then removes the pieces that no
    /// backup needs, and gives the number of backups that went.
    pub fn prune(&self, made: &str, selection: &[String], count: u32) -> Result<usize> {
        let (mut needed, mut unwanted, mut kept) = (HashSet::new(), Vec::new(), 1);
        // All are read first: one that cannot be read may need any piece.
        for name in self.names()?.into_iter().rev() {
            let manifest = self.manifest(&name)?;
            let counts = manifest.selection == selection && name != made;
            if counts && kept == count {
                unwanted.push(manifest_key(&name));
                continue;
            }
            kept += u32::from(counts);
            needed.extend(manifest.pieces().map(|piece| piece.sha256.clone()));
        }
        let unneeded: Vec<String> = self.pieces()?.difference(&needed).map(|sha256| piece_key(sha256)).collect();
        for key in unwanted.iter().chain(&unneeded) {
            self.explain("remove", key, self.place.remove(key))?;
        }
        Ok(unwanted.len())
    }
}
