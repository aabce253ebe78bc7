//! One stream of OpenTSDB's points. A metric is a supertable with the one column `_value`.

use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::Role;
use tidemill_core::{Result, Value};
use tidemill_net::opentsdb::{Decoder, Numbered, Record, Syntax};
use tidemill_net::point::Point;

use super::WriteReport;
use super::batch::{Batch, Destination};
use super::pipeline::Pipeline;
use super::survey::Survey;

const VALUE_COLUMN: &str = "_value";
/// How much text is decoded at once. It is also how far a survey looks ahead.
const SLICE_BYTES: usize = 32 << 10;
/// About how much a batch takes between pauses.
const POINTS_PER_SLICE: u64 = 64;

pub struct PointWriter {
    pub(super) pipeline: Pipeline,
    decoder: Decoder,
    /// How often the sender has asked for the server's version and has not been answered.
    pub versions_owed: usize,
}

impl PointWriter {
    pub(super) fn new(pipeline: Pipeline, syntax: Syntax) -> Self {
        Self { pipeline, decoder: Decoder::new(syntax), versions_owed: 0 }
    }

    pub async fn push(&mut self, bytes: &[u8]) -> Result<()> {
        for slice in bytes.chunks(SLICE_BYTES) {
            self.read(slice, false).await?;
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<WriteReport> {
        self.read(&[], true).await?;
        self.pipeline.commit().await
    }

    async fn read(&mut self, bytes: &[u8], is_last: bool) -> Result<()> {
        let (records, mut key) = (self.decoder.decode(bytes, is_last)?, Vec::new());
        for (position, (number, record)) in records.iter().enumerate() {
            match record {
                Ok(Record::Point(point)) => {
                    key.clear();
                    point.series.pack(&mut key);
                    write(&mut self.pipeline, *number, point, &key, &records[position..]).await?;
                }
                Ok(Record::Version) => self.versions_owed += 1,
                Err(error) => self.pipeline.report.refuse(*number, 1, error.clone()),
            }
            if number % POINTS_PER_SLICE == 0 {
                self.pipeline.pause().await?;
            }
        }
        self.pipeline.hold_input(self.decoder.size_bytes());
        self.pipeline.pause().await
    }
}

/// Takes the point or refuses it. If its schema must grow, so do those of the records `ahead`, in the same step.
async fn write(
    pipeline: &mut Pipeline,
    number: u64,
    point: &Point<'_>,
    key: &[u8],
    ahead: &[Numbered<'_>],
) -> Result<()> {
    while take(pipeline.open_batch().await?, number, point, key).is_none() {
        let obstacle = || pipeline.stunted.get(&*point.series.supertable).cloned();
        if let Some(error) = admit(&mut Survey::new(pipeline.destination()), point).err().or_else(obstacle) {
            pipeline.report.refuse(number, 1, error);
            break;
        }
        pipeline.count_growth(number)?;
        let stunted = survey(ahead, pipeline.destination()).await.grow().await?;
        pipeline.stunted.extend(stunted);
    }
    Ok(())
}

/// `None`, and no trace in the batch, unless the point fits the catalogue as it stands.
fn take(batch: &mut Batch, number: u64, point: &Point, key: &[u8]) -> Option<()> {
    let timestamp = batch.destination.times.ticks_at(point.nanos).ok()?;
    let measurement = batch.destination.writable(&point.series.supertable)?;
    let (Role::Column, column) = measurement.find(VALUE_COLUMN)? else { return None };
    let fits = column.data_type.length().is_none_or(|length| point.string.len() <= length as usize);
    if !fits || !column.data_type.same_kind(point.value.kind.data_type()) {
        return None;
    }
    let series = batch.series_of(key, &measurement, number)?;
    let value = point.value.to_value().unwrap_or_else(|| Value::Bytes(point.string.clone()));
    batch.push_value(series, timestamp, column, &value);
    Some(())
}

fn admit(survey: &mut Survey, point: &Point) -> Result<()> {
    survey.destination.ticks_at(point.nanos)?;
    survey.admit(point.series.clone(), [(VALUE_COLUMN, point.value)])
}

/// The bad points among these are reported when their turn comes.
async fn survey<'a>(records: &[Numbered<'_>], destination: &'a Destination) -> Survey<'a> {
    let mut survey = Survey::new(destination);
    for (_, record) in records {
        if let Ok(Record::Point(point)) = record {
            drop(admit(&mut survey, point));
            yield_if_needed().await;
        }
    }
    survey
}
