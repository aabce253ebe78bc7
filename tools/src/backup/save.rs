//! `tidemill backup`.
//!
//! Invariant: definitions are taken after the rows, so that they cover every column that has any. Streams' checkpoints
//! are taken before, so that none is ahead of its target.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use tidemill_core::catalog::Database;
use tidemill_core::{Code, Error, VgroupId};
use tidemill_server::backup::Definitions;

use super::link::Link;
use super::manifest::{Manifest, Piece, Slice, Vgroup, hex, sha256};
use super::place::PlaceFlags;
use super::repository::Repository;
use super::{Result, size_text};
use crate::connection::ConnectionFlags;
use crate::text::{remark, say};

/// How many of the newest backups are searched for slices that have not changed.
const RECALLED_BACKUPS: usize = 8;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Arguments {
    /// Only this database. May be repeated
    #[arg(short, long, value_name = "NAME")]
    database: Vec<String>,
    /// Read and write everything anew, trusting nothing that the place has already
    #[arg(long)]
    full: bool,
    /// Afterwards, remove all but this many of the backups that were made with the same --database
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    keep_last: Option<u32>,
    #[command(flatten)]
    place: PlaceFlags,
    #[command(flatten)]
    link: ConnectionFlags,
}

pub fn run(Arguments { database: mut selection, full, keep_last, place, link }: Arguments) -> Result<ExitCode> {
    let (began, mut link) = (Instant::now(), Link::connect(link)?);
    let start = link.describe()?;
    selection.sort();
    selection.dedup();
    if let Some(unknown) = selection.iter().find(|name| start.database(name).is_none()) {
        let known = start.databases.iter().map(|database| database.name.as_str());
        return Err(Error::unknown(Code::NO_SUCH_DATABASE, "database", unknown, known, "SHOW DATABASES").into());
    }
    let repository = Repository::open(place, true)?;
    let mut saver = Saver::new(&repository, full)?;
    let mut vgroups = BTreeMap::new();
    for database in start.databases.iter().filter(|it| selection.is_empty() || selection.contains(&it.name)) {
        vgroups.insert(database.name.clone(), saver.database(&mut link, database)?);
    }
    let mut definitions = link.describe()?;
    reconcile(&start, &mut definitions, &mut vgroups);
    if let Some(dropped) = selection.iter().find(|name| !vgroups.contains_key(*name)) {
        return Err(format!("database `{dropped}` was dropped meanwhile, so no backup was made").into());
    }
    let manifest = Manifest { started_nanos: start.now_nanos, selection, definitions, vgroups };
    let name = repository.add_manifest(&manifest)?;
    let [size, read, written] = [manifest.size_bytes(), saver.read_bytes, saver.written_bytes].map(size_text);
    let (databases, seconds) = (manifest.vgroups.len(), began.elapsed().as_secs_f64());
    say(&format!(
        "Made backup {name} of {databases} database(s) in {seconds:.1} s: {size}, {read} read, {written} new."
    ));
    if let Some(count) = keep_last {
        let removed = repository.prune(&name, &manifest.selection, count);
        let removed = removed.map_err(|cause| format!("cannot remove old backups: {cause}"))?;
        say(&format!("Removed {removed} older backup(s)."));
    }
    Ok(ExitCode::SUCCESS)
}

/// Keeps the databases that were read and still exist.
fn reconcile(start: &Definitions, end: &mut Definitions, vgroups: &mut BTreeMap<String, Vec<Vgroup>>) {
    end.databases.retain_mut(|database| {
        let Some(before) = start.database(&database.name).filter(|it| it.id == database.id) else { return false };
        database.streams.retain(|name, stream| {
            let earlier = before.streams.get(name).filter(|earlier| earlier.id == stream.id);
            earlier.map(|earlier| Arc::make_mut(stream).progress = earlier.progress.clone()).is_some()
        });
        vgroups.contains_key(&database.name)
    });
    for (name, _) in vgroups.extract_if(.., |name, _| end.database(name).is_none()) {
        remark(&format!("Database `{}` was dropped meanwhile, and is left out.", name.escape_debug()));
    }
}

struct Saver<'a> {
    repository: &'a Repository,
    /// The pieces that need not be written.
    present: HashSet<String>,
    /// By their fingerprints, the slices that need not be read.
    known: HashMap<String, Vec<Piece>>,
    read_bytes: u64,
    written_bytes: u64,
}

impl<'a> Saver<'a> {
    fn new(repository: &'a Repository, is_full: bool) -> Result<Self> {
        let (present, names) = if is_full { Default::default() } else { (repository.pieces()?, repository.names()?) };
        let mut known = HashMap::new();
        for name in names.iter().rev().take(RECALLED_BACKUPS) {
            let Ok(manifest) = repository.manifest(name).inspect_err(|cause| remark(&format!("Warning: {cause}")))
            else {
                continue;
            };
            let whole = manifest.slices().filter(|it| it.pieces.iter().all(|piece| present.contains(&piece.sha256)));
            known.extend(whole.filter_map(|slice| Some((slice.fingerprint.clone()?, slice.pieces.clone()))));
        }
        Ok(Self { repository, present, known, read_bytes: 0, written_bytes: 0 })
    }

    /// A vgroup that is split before it has been read gives way to its halves. One that is dropped is passed over.
    fn database(&mut self, link: &mut Link, database: &Database) -> Result<Vec<Vgroup>> {
        let (mut unread, mut saved) = (Vec::from_iter(database.vgroup_ids()), Vec::new());
        while let Some(id) = unread.pop() {
            let heirs = |now: &Definitions| {
                let vgroups = now.databases.iter().filter(|it| it.id == database.id).flat_map(|it| &it.vgroups);
                vgroups.filter(|it| it.id == id || it.ancestors.contains(&id)).map(|it| it.id).collect::<Vec<_>>()
            };
            link.persist(|link| {
                match self.vgroup(link, id) {
                    Ok(vgroup) => saved.push(vgroup),
                    Err(cause) => match link.describe().as_ref().map(heirs) {
                        Ok(heirs) if heirs != [id] => unread.extend(heirs),
                        _ => return Err(cause),
                    },
                }
                Ok(())
            })?;
        }
        saved.sort_by_key(|vgroup| vgroup.id);
        Ok(saved)
    }

    fn vgroup(&mut self, link: &mut Link, id: VgroupId) -> Result<Vgroup> {
        let offered = link.open(id)?;
        let (tables, mut slices) = (link.read(None, |bytes| self.piece(bytes))?, Vec::new());
        for (number, slice) in (0..).zip(offered) {
            let fingerprint = slice.fingerprint.map(|bytes| hex(&bytes));
            let pieces = match fingerprint.as_ref().and_then(|fingerprint| self.known.get(fingerprint)) {
                Some(pieces) => pieces.clone(),
                None => link.read(Some(number), |bytes| self.piece(bytes))?,
            };
            slices.push(Slice { level: slice.level, file_set: slice.file_set, fingerprint, pieces });
        }
        Ok(Vgroup { id, tables, slices })
    }

    fn piece(&mut self, bytes: Vec<u8>) -> Result<Piece> {
        let piece = Piece { sha256: sha256(&bytes), bytes: bytes.len() as u64 };
        self.read_bytes += piece.bytes;
        if !self.present.contains(&piece.sha256) {
            self.repository.add_piece(&piece, bytes)?;
            self.present.insert(piece.sha256.clone());
            self.written_bytes += piece.bytes;
        }
        Ok(piece)
    }
}
