//! A disk in memory that does the worst that the seam's fault model allows, as decided by a seed.
//!
//! At a power cut each unsynced sector is kept, dropped or torn, and each unsynced change to a folder is kept or
//! forgotten, all independently. Any call may fail, before or after taking effect. A failed sync decides the fate of the
//! unsynced sectors there and then, while reads go on showing them. Every call yields, so that tasks interleave.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use async_trait::async_trait;
use fastrand::Rng;
use futures_lite::future::yield_now;

use super::{Disk, File, SECTOR_BYTES};

/// Clones are the same disk.
#[derive(Clone)]
pub struct SimulatedDisk(Rc<RefCell<Device>>);

struct Device {
    root: Rc<RefCell<Folder>>,
    rng: Rng,
    fail_one_in: Option<u32>,
    capacity_bytes: u64,
    is_sync_skipped: fn(Synced<'_>) -> bool,
}

/// What a sync is for.
#[derive(Debug, Clone, Copy)]
pub enum Synced<'a> {
    /// By the name that it was opened or created under.
    File(&'a Path),
    Folder(&'a Path),
}

#[derive(Clone)]
enum Node {
    File(Rc<RefCell<Contents>>),
    Folder(Rc<RefCell<Folder>>),
}

#[derive(Default)]
struct Contents {
    visible: Vec<u8>,
    durable: Vec<u8>,
    /// Each sector written since the last sync, with its offset.
    unsynced: Vec<(usize, Vec<u8>)>,
}

/// Names that appear or vanish together.
type Change = Vec<(String, Option<Node>)>;

#[derive(Default)]
struct Folder {
    visible: BTreeMap<String, Node>,
    durable: BTreeMap<String, Node>,
    unsynced: Vec<Change>,
}

impl SimulatedDisk {
    pub fn new(seed: u64) -> Self {
        let (root, rng) = (Rc::default(), Rng::with_seed(seed));
        Self(Rc::new(
            Device { root, rng, fail_one_in: None, capacity_bytes: u64::MAX, is_sync_skipped: |_| false }.into(),
        ))
    }

    pub fn fail_one_call_in(&self, calls: Option<u32>) {
        self.0.borrow_mut().fail_one_in = calls;
    }

    /// Makes the disk full after so many more bytes.
    pub fn leave_room(&self, bytes: u64) {
        let mut device = self.0.borrow_mut();
        device.capacity_bytes = device.used_bytes().saturating_add(bytes);
    }

    /// Makes some syncs succeed and do nothing, as if the code had left them out.
    pub fn skip_syncs(&self, is_skipped: fn(Synced<'_>) -> bool) {
        self.0.borrow_mut().is_sync_skipped = is_skipped;
    }

    /// The caller first drops whatever was using the disk.
    pub fn cut_power(&self) {
        let Device { root, rng, .. } = &mut *self.0.borrow_mut();
        root.borrow_mut().cut_power(rng);
    }

    /// Every file's path and size.
    pub fn files(&self) -> Vec<(PathBuf, usize)> {
        let mut files = Vec::new();
        self.0.borrow().root.borrow().list_files(Path::new("/"), &mut files);
        files
    }

    /// Flips a stored bit, as a failing medium might.
    pub fn damage(&self, path: &Path, offset: usize) -> io::Result<()> {
        let Node::File(contents) = self.0.borrow().find(path)? else { return Err(ErrorKind::IsADirectory.into()) };
        let Contents { visible, durable, .. } = &mut *contents.borrow_mut();
        [visible, durable].into_iter().filter_map(|bytes| bytes.get_mut(offset)).for_each(|byte| *byte ^= 0x10);
        Ok(())
    }

    async fn call<T>(&self, effect: impl FnOnce(&mut Device) -> io::Result<T>) -> io::Result<T> {
        yield_now().await;
        let outcome = {
            let mut device = self.0.borrow_mut();
            let fails = device.fails();
            let outcome = (!fails || device.rng.bool()).then(|| effect(&mut device));
            outcome.filter(|_| !fails).unwrap_or_else(|| Err(injected()))
        };
        yield_now().await;
        outcome
    }

    fn handle(&self, path: &Path, contents: Rc<RefCell<Contents>>) -> Box<dyn File> {
        Box::new(SimulatedFile { disk: self.clone(), path: path.to_owned(), contents })
    }
}

fn injected() -> io::Error {
    io::Error::other("simulated fault")
}

impl Device {
    fn fails(&mut self) -> bool {
        self.fail_one_in.is_some_and(|calls| self.rng.u32(..calls) == 0)
    }

    fn used_bytes(&self) -> u64 {
        self.root.borrow().size_bytes()
    }

    fn find(&self, path: &Path) -> io::Result<Node> {
        let Some(parent) = path.parent() else { return Ok(Node::Folder(self.root.clone())) };
        self.folder(parent)?.borrow().visible.get(&name_of(path)).cloned().ok_or(ErrorKind::NotFound.into())
    }

    fn folder(&self, path: &Path) -> io::Result<Rc<RefCell<Folder>>> {
        match self.find(path)? {
            Node::Folder(folder) => Ok(folder),
            Node::File(_) => Err(ErrorKind::NotADirectory.into()),
        }
    }

    /// The paths are in one folder.
    fn change<const N: usize>(&self, names: [(&Path, Option<Node>); N]) -> io::Result<()> {
        let folder = self.folder(names[0].0.parent().ok_or(ErrorKind::InvalidInput)?)?;
        let change: Change = names.into_iter().map(|(path, node)| (name_of(path), node)).collect();
        let mut folder = folder.borrow_mut();
        apply(&change, &mut folder.visible);
        folder.unsynced.push(change);
        Ok(())
    }
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn apply(change: &Change, names: &mut BTreeMap<String, Node>) {
    for (name, node) in change {
        match node {
            Some(node) => names.insert(name.clone(), node.clone()),
            None => names.remove(name),
        };
    }
}

fn write_into(bytes: &mut Vec<u8>, offset: usize, sector: &[u8]) {
    bytes.resize(bytes.len().max(offset + sector.len()), 0);
    bytes[offset..offset + sector.len()].copy_from_slice(sector);
}

impl Contents {
    fn settle_at_random(&mut self, rng: &mut Rng) {
        // Now and then all is kept, or nothing: with many sectors, chance alone would never do either.
        let fates = [0..1, 1..2, 0..4, 0..16][rng.usize(..4)].clone();
        for (offset, mut sector) in std::mem::take(&mut self.unsynced) {
            match rng.u32(fates.clone()) {
                1 => continue,
                2 => sector[rng.usize(..SECTOR_BYTES)..].iter_mut().take(512).for_each(|byte| *byte = rng.u8(..)),
                3 => sector.truncate(rng.usize(..SECTOR_BYTES / 512) * 512),
                _ => {}
            }
            write_into(&mut self.durable, offset, &sector);
        }
    }
}

impl Folder {
    fn cut_power(&mut self, rng: &mut Rng) {
        for change in std::mem::take(&mut self.unsynced).iter().filter(|_| rng.bool()) {
            apply(change, &mut self.durable);
        }
        self.visible = self.durable.clone();
        for node in self.visible.values() {
            match node {
                Node::Folder(folder) => folder.borrow_mut().cut_power(rng),
                Node::File(contents) => {
                    let contents = &mut *contents.borrow_mut();
                    contents.settle_at_random(rng);
                    contents.visible.clone_from(&contents.durable);
                }
            }
        }
    }

    fn size_bytes(&self) -> u64 {
        let size = |node: &Node| match node {
            Node::File(contents) => contents.borrow().visible.len() as u64,
            Node::Folder(folder) => folder.borrow().size_bytes(),
        };
        self.visible.values().map(size).sum()
    }

    fn list_files(&self, path: &Path, files: &mut Vec<(PathBuf, usize)>) {
        for (name, node) in &self.visible {
            match node {
                Node::File(contents) => files.push((path.join(name), contents.borrow().visible.len())),
                Node::Folder(folder) => folder.borrow().list_files(&path.join(name), files),
            }
        }
    }
}

#[async_trait(?Send)]
impl Disk for SimulatedDisk {
    async fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let contents: Rc<RefCell<Contents>> = Rc::default();
        self.call(|device| device.change([(path, Some(Node::File(contents.clone())))])).await?;
        Ok(self.handle(path, contents))
    }

    async fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        match self.call(|device| device.find(path)).await? {
            Node::File(contents) => Ok(self.handle(path, contents)),
            Node::Folder(_) => Err(ErrorKind::IsADirectory.into()),
        }
    }

    async fn remove(&self, path: &Path) -> io::Result<()> {
        self.call(|device| device.find(path).and_then(|_| device.change([(path, None)]))).await
    }

    async fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(|device| device.change([(from, None), (to, Some(device.find(from)?))])).await
    }

    async fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(|device| device.change([(to, Some(device.find(from)?))])).await
    }

    async fn create_dir(&self, path: &Path) -> io::Result<()> {
        let create = |device: &mut Device| match device.find(path) {
            Ok(_) => Ok(()),
            Err(_) => device.change([(path, Some(Node::Folder(Rc::default())))]),
        };
        self.call(create).await
    }

    async fn remove_dir_all(&self, path: &Path) -> io::Result<()> {
        for name in self.list(path).await? {
            self.remove(&path.join(name)).await?;
        }
        self.remove(path).await
    }

    async fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        self.call(|device| Ok(device.folder(path)?.borrow().visible.keys().cloned().collect())).await
    }

    async fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let sync = |device: &mut Device| {
            let folder = device.folder(path)?;
            let Folder { visible, durable, unsynced } = &mut *folder.borrow_mut();
            if !(device.is_sync_skipped)(Synced::Folder(path)) {
                unsynced.clear();
                durable.clone_from(visible);
            }
            Ok(())
        };
        self.call(sync).await
    }

    async fn available_bytes(&self, _: &Path) -> io::Result<u64> {
        self.call(|device| Ok(device.capacity_bytes.saturating_sub(device.used_bytes()))).await
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    path: PathBuf,
    contents: Rc<RefCell<Contents>>,
}

#[async_trait(?Send)]
impl File for SimulatedFile {
    async fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        assert!(offset.is_multiple_of(SECTOR_BYTES as u64), "a write starts inside a sector");
        let mut bytes = parts.concat();
        bytes.resize(bytes.len().next_multiple_of(SECTOR_BYTES), 0);
        let write = |device: &mut Device| {
            let room = device.capacity_bytes.saturating_sub(device.used_bytes());
            let mut contents = self.contents.borrow_mut();
            let end_max = room.saturating_add(contents.visible.len() as u64);
            for (sector, at) in bytes.chunks(SECTOR_BYTES).zip((offset as usize..).step_by(SECTOR_BYTES)) {
                if (at + SECTOR_BYTES) as u64 > end_max {
                    return Err(ErrorKind::StorageFull.into());
                }
                write_into(&mut contents.visible, at, sector);
                contents.unsynced.push((at, sector.to_vec()));
            }
            Ok(())
        };
        self.disk.call(write).await
    }

    async fn read_at(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let read = |_: &mut Device| {
            let contents = self.contents.borrow();
            let rest = contents.visible.get(offset as usize..).unwrap_or_default();
            Ok(rest[..len.min(rest.len())].to_vec())
        };
        self.disk.call(read).await
    }

    async fn sync(&self) -> io::Result<()> {
        let sync = |device: &mut Device| {
            let contents = &mut *self.contents.borrow_mut();
            if device.fails() {
                contents.settle_at_random(&mut device.rng);
                return Err(injected());
            }
            if !(device.is_sync_skipped)(Synced::File(&self.path)) {
                contents
                    .unsynced
                    .drain(..)
                    .for_each(|(offset, sector)| write_into(&mut contents.durable, offset, &sector));
            }
            Ok(())
        };
        self.disk.call(sync).await
    }

    async fn size_bytes(&self) -> io::Result<u64> {
        self.disk.call(|_| Ok(self.contents.borrow().visible.len() as u64)).await
    }
}
