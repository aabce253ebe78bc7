//! Moves old segments' blocks to object storage, and does all other upkeep that needs that store, so that its outage
//! holds up nothing else.
//!
//! Invariant: a segment gives way to its index only once every object has been read back. The two hold the same rows,
//! so the index takes over its place and its digests.

use std::rc::Rc;

use tidemill_core::{Code, Result};

use super::Store;
use crate::file::{Format, PAGE_BODY_BYTES, PagedFile};
use crate::objects::ObjectWriter;
use crate::segment::{Segment, SegmentMeta};
use crate::version::FileSet;

const READ_BYTES: u64 = 32 * PAGE_BODY_BYTES as u64;

impl Store {
    pub fn has_remote_raw_rows(&self) -> bool {
        self.version().file_sets.iter().flat_map(|set| &set.segments).any(|segment| segment.is_remote())
    }

    /// Unless it is to happen `at_once`, a file set that is still being written waits until it has settled.
    pub async fn tend_objects(&self, at_once: bool) -> Result<()> {
        if self.resources.objects.get().is_none() {
            return Ok(());
        }
        let oldest = self.options().oldest_local(self.resources.clock.now_nanos());
        let first_local = self.calendar().file_set_of(oldest);
        let is_due = |set: &FileSet| set.id < first_local && (at_once || self.is_settled(set));
        // After one such failure, each further try would only keep other work waiting for its turn.
        let mut is_failing = false;
        let tidy = async |set: FileSet| {
            if is_failing || !is_due(&set) && set.segments.iter().all(|segment| !segment.is_remote()) {
                return Ok(());
            }
            let settled = is_due(&set) || self.is_settled(&set);
            self.tidy_segments(set.segments, settled)
                .await
                .inspect_err(|cause| is_failing = cause.code == Code::UNAVAILABLE)
        };
        let tidied = self.for_each_file_set(tidy).await;

        // Held weakly, so that each file can go as soon as it is uploaded.
        let due: Vec<_> = (self.version().all_file_sets().filter(|set| is_due(set)))
            .flat_map(|set| set.segments.iter().filter(|segment| !segment.is_remote()).map(Rc::downgrade))
            .collect();
        let mut offloaded = Ok(());
        for segment in due.iter().filter_map(|segment| segment.upgrade()) {
            let outcome = self.offload(segment).await;
            self.empty_trash().await;
            match outcome {
                // The others need not suffer for one damaged file, but they would for an outage.
                Err(cause) if cause.code == Code::UNAVAILABLE => return Err(cause),
                outcome => offloaded = offloaded.and(outcome),
            }
        }
        tidied.and(offloaded).and(self.tend_digests_of(Segment::is_remote).await)
    }

    async fn offload(&self, segment: Rc<Segment>) -> Result<()> {
        let is_live = || self.version().segments().any(|live| Rc::ptr_eq(live, &segment));
        let _turn = self.link.unless_cut(self.link.tier()?.upload_turn.take()).await?;
        self.ensure_open()?;
        if !is_live() {
            return Ok(());
        }
        let remote = Rc::new(self.upload(&segment).await?);
        let _turn = self.reshape_turn.take().await;
        self.ensure_open()?;
        if !is_live() {
            return Ok(());
        }
        self.install(|version| {
            let digests = version.digests.remove(&segment.meta.number);
            version.digests.extend(digests.map(|digests| (remote.meta.number, digests)));
            version.replace_segments(std::slice::from_ref(&segment), [remote]);
        })
        .await
    }

    async fn upload(&self, segment: &Segment) -> Result<Segment> {
        let (Segment { meta, file, .. }, id) = (segment, fastrand::u64(..));
        // This frees room, so it may use the last of it.
        let (mut index, level) = self.create_segment_file(meta.file_set, Some(id), false, 0).await?;
        let mut writer = ObjectWriter::create(self.link.clone(), id).await?;
        let source = PagedFile::open(&*self.resources.disk, &file.path, Format::SEGMENT, file.number).await?;
        for start in (0..meta.size_bytes()).step_by(READ_BYTES as usize) {
            self.ensure_open()?;
            writer.push(&source.read(start..meta.size_bytes().min(start + READ_BYTES), &file.path).await?).await?;
        }
        let objects = Some(writer.finish().await?);
        let directory = segment.copy_index(&mut index).await?;
        let file = index.finish().await?;
        let meta = SegmentMeta { number: file.number, directory, objects, ..meta.clone() };
        Ok(Segment::new(meta, file, level, self.resources.read_cache.clone()).linked(&self.link))
    }
}
