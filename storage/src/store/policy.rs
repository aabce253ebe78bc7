//! Decisions about file sets that need no I/O: where time is cut, which tier is due, and what is worth merging.

use std::rc::Rc;
use std::time::Duration;

use tidemill_core::TimeRange;

use super::Store;
use crate::folders::LEVELS;
use crate::segment::Segment;
use crate::tables::TableFileMeta;
use crate::version::FileSet;

/// A file set that no flush has touched for this long is taken to be complete.
const SETTLED_AFTER: Duration = Duration::from_secs(30 * 60);
/// Table files are merged at least this many at a time.
const TABLE_FILES_TRIGGER: usize = 4;

/// Cuts time into file sets.
pub struct Calendar {
    duration_ticks: i64,
}

impl Calendar {
    pub fn file_set_of(&self, time: i64) -> i64 {
        time.div_euclid(self.duration_ticks)
    }

    pub fn range_of(&self, file_set: i64) -> TimeRange {
        let clamp = |time: i128| time.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        let (file_set, duration) = (i128::from(file_set), i128::from(self.duration_ticks));
        TimeRange::new(clamp(file_set * duration), clamp((file_set + 1) * duration - 1))
    }
}

impl Store {
    pub(super) fn calendar(&self) -> Calendar {
        let options = self.options();
        Calendar { duration_ticks: options.precision.ticks_from_minutes(options.duration_minutes) }
    }

    /// How many of the KEEP values the file set has outlived. At [`LEVELS`] it has expired.
    pub(super) fn age_of(&self, file_set: i64) -> usize {
        let (options, now) = (self.options(), self.resources.clock.now_nanos());
        let newest = self.calendar().range_of(file_set).last;
        (0..LEVELS).filter(|&tier| newest < options.oldest_on_tier(tier, now)).count()
    }

    /// The tier that a file set belongs on.
    pub(super) fn level_of(&self, file_set: i64) -> usize {
        self.resources.settings.data_dirs.nearest_level(self.age_of(file_set))
    }

    pub(super) fn is_settled(&self, set: &FileSet) -> bool {
        let quiet_ms = set.segments.last().map_or(0, |newest| self.resources.clock.now_ms() - newest.meta.flushed_ms);
        quiet_ms >= SETTLED_AFTER.as_millis() as i64
    }

    /// The position from which segments of one file set are due to be merged, into one of at most `bytes_max`.
    pub(super) fn merge_start(&self, segments: &[Rc<Segment>], settled: bool, bytes_max: u64) -> Option<usize> {
        let sizes: Vec<u64> = segments.iter().map(|segment| segment.meta.data_bytes()).collect();
        merge_start(&sizes, self.options().stt_trigger as usize, settled, bytes_max)
    }
}

/// The position from which table files are due to be merged, into one of at most `bytes_max`. All are, once most of
/// their records have been replaced or dropped.
pub(super) fn table_merge_start(files: &[&TableFileMeta], bytes_max: u64) -> Option<usize> {
    let sizes: Vec<u64> = files.iter().map(|file| file.size_bytes()).collect();
    let (records, tables) =
        (files.iter().map(|file| file.records).sum::<usize>(), files.last()?.outline.as_ref()?.tables);
    if records > 2 * tables && sizes.iter().sum::<u64>() / records as u64 * tables as u64 <= bytes_max {
        return Some(0);
    }
    merge_start(&sizes, TABLE_FILES_TRIGGER, false, bytes_max)
}

/// A segment joins a merge only when the newer ones add enough to it: twice its size while the file set is being
/// written, a ninth once it has settled. So a row is rewritten a logarithmic number of times, and a trickle of late
/// rows never makes a large segment pay for each flush.
fn merge_start(sizes: &[u64], trigger: usize, settled: bool, bytes_max: u64) -> Option<usize> {
    let count_min = if settled { 2 } else { trigger.max(2) };
    (0..(sizes.len() + 1).saturating_sub(count_min)).find(|&start| {
        let (oldest, total) = (sizes[start], sizes[start..].iter().sum::<u64>());
        let is_worthwhile = if settled { oldest * 10 <= total * 9 } else { oldest * count_min.min(3) as u64 <= total };
        is_worthwhile && total <= bytes_max
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The most segments at one time, and the bytes rewritten.
    fn run(mut sizes: Vec<u64>, flushes: usize) -> (usize, u64) {
        let (mut most, mut rewritten) = (0, 0);
        for _ in 0..flushes {
            sizes.push(100);
            most = most.max(sizes.len());
            while let Some(start) = merge_start(&sizes, 8, false, u64::MAX) {
                let merged = sizes.drain(start..).sum();
                rewritten += merged;
                sizes.push(merged);
            }
        }
        (most, rewritten)
    }

    #[test]
    fn steady_flushes_keep_few_segments_and_rewrite_each_row_a_few_times() {
        let (most, rewritten) = run(Vec::new(), 1000);
        assert!(most <= 20 && rewritten <= 6 * 100 * 1000, "{most} segments, {rewritten} bytes rewritten");
    }

    #[test]
    fn late_rows_leave_a_large_segment_alone() {
        assert!(run(vec![10_000_000], 1000).1 < 10_000_000);
        assert_eq!(merge_start(&[10_000, 50, 50], 8, true, u64::MAX), Some(1));
    }

    #[test]
    fn a_settled_file_set_becomes_one_segment_if_that_fits() {
        assert_eq!(merge_start(&[800, 100, 100], 8, false, u64::MAX), None);
        assert_eq!(merge_start(&[800, 100, 100], 8, true, u64::MAX), Some(0));
        assert_eq!(merge_start(&[800, 100, 100], 8, true, 500), Some(1));
    }
}
