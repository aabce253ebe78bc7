//! A vnode's files as a stream of pieces, to rebuild another replica: the manifest, then each file that it names.
//!
//! Invariant: every page is checked as it is read, so damage never spreads. The receiver writes the files under numbers
//! and on tiers of its own, and nothing refers to them until one new manifest replaces its whole state. A segment's
//! objects follow its file, and the receiver uploads them as its own without putting them on its disks.

use std::rc::{Rc, Weak};
use std::time::Duration;

use tidemill_core::runtime::Disk;
use tidemill_core::{Result, bail, error};

use super::{State, Store};
use crate::file::{Format, OwnedFile, PAGE_BODY_BYTES, PagedFile, PagedWriter};
use crate::log::Milestone;
use crate::objects::{ObjectReader, ObjectWriter};
use crate::segment::{Segment, SegmentMeta};
use crate::tables::{TableFile, TableFileMeta, Tables};
use crate::version::{Manifest, Version};

/// No piece spans two objects.
const PIECE_PAGES: u64 = 64;
const PIECE_BYTES: u64 = PIECE_PAGES * PAGE_BODY_BYTES as u64;

/// A table file or a segment.
trait Stream {
    fn parts(&self) -> (&OwnedFile, Format, u64);

    fn objects(&self) -> Option<&ObjectReader> {
        None
    }
}

impl Stream for TableFile {
    fn parts(&self) -> (&OwnedFile, Format, u64) {
        (&self.file, Format::TABLES, self.meta.size_bytes())
    }
}

impl Stream for Segment {
    fn parts(&self) -> (&OwnedFile, Format, u64) {
        (&self.file, Format::SEGMENT, self.meta.size_bytes())
    }

    fn objects(&self) -> Option<&ObjectReader> {
        self.objects.as_deref()
    }
}

/// Reads files piece by piece, passing over any that has gone meanwhile.
pub struct Export {
    disk: Rc<dyn Disk>,
    description: Option<Vec<u8>>,
    /// The next one last.
    files: Vec<Weak<dyn Stream>>,
    offset: u64,
    /// The next page of that file's objects, or `None` if objects are left out.
    object_page: Option<u64>,
    /// Keeps the files from going.
    version: Option<Rc<Version>>,
    milestone: Milestone,
}

impl Export {
    pub fn milestone(&self) -> &Milestone {
        &self.milestone
    }

    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        if let Some(description) = self.description.take() {
            return Ok(Some(description));
        }
        while let Some(stream) = self.files.last().map(Weak::upgrade) {
            let unread = stream.as_ref().map(|stream| stream.parts()).filter(|(.., bytes)| self.offset < *bytes);
            if let Some((file, format, bytes)) = unread {
                let piece = self.offset..bytes.min(self.offset + PIECE_BYTES);
                self.offset = piece.end;
                let opened = PagedFile::open(&*self.disk, &file.path, format, file.number).await?;
                return opened.read(piece, &file.path).await.map(Some);
            }
            let objects = stream.as_ref().and_then(|stream| stream.objects()).zip(self.object_page);
            if let Some((objects, first)) = objects.filter(|(objects, first)| *first < objects.pages()) {
                self.object_page = Some(first + PIECE_PAGES);
                let pages = objects.read_pages(first..objects.pages().min(first + PIECE_PAGES)).await?;
                return Ok(Some(pages.into_iter().collect::<Result<Vec<_>>>()?.concat()));
            }
            self.files.pop();
            (self.offset, self.object_page) = (0, self.object_page.map(|_| 0));
        }
        Ok(None)
    }
}

/// A snapshot as far as it has come. Dropping it discards its files.
#[derive(Default)]
pub struct Import {
    /// The files that are yet to come, the next one last.
    manifest: Option<Manifest>,
    version: Version,
    segments: Vec<Rc<Segment>>,
    /// The file that is being written, and its tier.
    writer: Option<(PagedWriter, usize)>,
    /// The objects of the next segment, and then its file and that one's tier, once it is complete.
    upload: Option<ObjectWriter>,
    index: Option<(OwnedFile, usize)>,
}

impl Import {
    /// Where the snapshot ends, once all of it is here and durable.
    pub fn complete(&self) -> Option<Milestone> {
        let manifest = self.manifest.as_ref()?;
        (manifest.table_files.is_empty() && manifest.segments.is_empty()).then(|| manifest.checkpoint.milestone())
    }
}

impl Store {
    /// The files as they are now.
    pub fn export(&self) -> Export {
        let version = self.version();
        let description = serde_json::to_vec(&version.manifest(0)).expect("our own types are valid JSON");
        let table_files = version.table_files.iter().map(|file| Rc::downgrade(file) as Weak<dyn Stream>);
        let segments = version.segments().map(|segment| Rc::downgrade(segment) as Weak<dyn Stream>);
        let mut files: Vec<_> = table_files.chain(segments).collect();
        files.reverse();
        let (disk, milestone) = (self.resources.disk.clone(), version.checkpoint.milestone());
        Export {
            disk,
            description: Some(description),
            files,
            offset: 0,
            object_page: Some(0),
            version: Some(version),
            milestone,
        }
    }

    /// Checks every page of every file, at the given pace. Objects are left to their store's own checks.
    pub async fn scrub(&self, bytes_per_second: u64) -> Result<()> {
        let mut export = self.export();
        (export.version, export.object_page) = (None, None);
        while let Some(bytes) = export.next().await?.map(|piece| piece.len()) {
            self.ensure_open()?;
            self.resources.clock.sleep(Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64)).await;
        }
        Ok(())
    }

    /// Takes the next piece of another replica's [`Export`].
    pub async fn import(&self, import: &mut Import, piece: &[u8]) -> Result<()> {
        self.ensure_open()?;
        let Some(manifest) = &mut import.manifest else {
            let mut manifest: Manifest = serde_json::from_slice(piece)
                .map_err(|cause| error!(BAD_MESSAGE, "a snapshot's manifest is malformed: {cause}"))?;
            manifest.table_files.reverse();
            manifest.segments.reverse();
            import.version.checkpoint = manifest.checkpoint.clone();
            import.manifest = Some(manifest);
            return Ok(());
        };
        if import.index.is_some() {
            return self.import_objects(import, piece).await;
        }
        let spare_bytes = self.resources.settings.disk_reserve_bytes;
        let (mut writer, level) = match (import.writer.take(), manifest.table_files.last(), manifest.segments.last()) {
            (Some(begun), ..) => begun,
            (None, Some(_), _) => (self.create_table_file(0).await?, 0),
            (None, None, Some(meta)) => {
                let id = meta.objects.map(|_| fastrand::u64(..));
                let created = self.create_segment_file(meta.file_set, id, false, spare_bytes).await?;
                if let Some(id) = id {
                    import.upload = Some(ObjectWriter::create(self.link.clone(), id).await?);
                }
                created
            }
            (None, None, None) => bail!(BAD_MESSAGE, "a snapshot goes on after its last file"),
        };
        writer.buffer.extend_from_slice(piece);
        writer.drain().await?;
        let table_bytes = manifest.table_files.last().map(TableFileMeta::size_bytes);
        if Some(writer.position()) != table_bytes.or(manifest.segments.last().map(SegmentMeta::size_bytes)) {
            import.writer = Some((writer, level));
            return Ok(());
        }
        let file = writer.finish().await?;
        if let Some(meta) = manifest.table_files.pop() {
            let meta = TableFileMeta { number: file.number, ..meta };
            import.version.table_files.push(Rc::new(TableFile { meta, file }));
        } else if import.upload.is_some() {
            import.index = Some((file, level));
        } else if let Some(meta) = manifest.segments.pop() {
            let meta = SegmentMeta { number: file.number, ..meta };
            import.segments.push(Rc::new(Segment::new(meta, file, level, self.resources.read_cache.clone())));
        }
        Ok(())
    }

    async fn import_objects(&self, import: &mut Import, piece: &[u8]) -> Result<()> {
        let (Some(manifest), Some(mut upload)) = (&mut import.manifest, import.upload.take()) else {
            bail!(BAD_MESSAGE, "a snapshot goes on after a piece that failed")
        };
        upload.push(piece).await?;
        let Some(meta) = manifest.segments.last().filter(|meta| meta.data_bytes() == upload.position()).cloned() else {
            import.upload = Some(upload);
            return Ok(());
        };
        let objects = Some(upload.finish().await?);
        let (file, level) = import.index.take().expect("objects follow their file");
        let meta = SegmentMeta { number: file.number, objects, ..meta };
        import
            .segments
            .push(Segment::new(meta, file, level, self.resources.read_cache.clone()).linked(&self.link).into());
        manifest.segments.pop();
        Ok(())
    }

    /// Replaces the whole state with a complete import. After a failure, a restart may find either.
    pub async fn restore(&self, import: &Import) -> Result<()> {
        self.restoring.set(true);
        let _turns = (self.flush_turn.take().await, self.reshape_turn.take().await);
        self.restoring.set(false);
        self.ensure_open()?;
        let mut restored = import.version.clone();
        restored.replace_segments(&[], import.segments.iter().cloned());
        let tables = Tables::load(&self.resources, &restored.table_files, restored.checkpoint.next_table, Err).await?;
        self.install(|version| *version = restored).await?;
        self.state.replace(State::of_files(&self.resources, self.version(), tables, self.database()));
        Ok(())
    }
}
