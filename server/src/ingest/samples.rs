//! Prometheus's samples. All go to one supertable, laid out as TDengine lays it out, whose one tag holds the labels.

use std::rc::Rc;

use tidemill_core::catalog::SupertableSpec;
use tidemill_core::schema::{ColumnDef, ColumnSpec};
use tidemill_core::table::Tags;
use tidemill_core::{DataType, Error, Result, Value, bail, error};
use tidemill_net::line::excerpt;
use tidemill_net::prometheus::{self, Labels, Sample, TimeSeries};
use tidemill_sql::expr::json;

use super::WriteReport;
use super::batch::Batch;
use super::measurement::Measurement;
use super::naming::digest_name;
use super::pipeline::Pipeline;

const SUPERTABLE: &str = "metrics";
const COLUMNS: [(&str, DataType); 2] = [("ts", DataType::Timestamp), ("v", DataType::Double)];
const TAG: (&str, DataType) = ("labels", DataType::Json);
const SAMPLES_PER_SLICE: usize = 1024;

/// Stores an inflated `WriteRequest`. The report counts samples, and numbers its refusals by series.
pub(super) async fn write(mut pipeline: Pipeline, message: &[u8]) -> Result<WriteReport> {
    let (mut key, mut slice) = (Vec::new(), Vec::new());
    for (series, number) in prometheus::written_series(message).zip(1..) {
        let series = series?;
        key.clear();
        series.pack_labels(&mut key)?;
        refuse_histograms(series, number, &mut pipeline.report);
        let mut samples = series.samples();
        loop {
            slice.clear();
            samples.by_ref().take(SAMPLES_PER_SLICE).try_for_each(|sample| sample.map(|sample| slice.push(sample)))?;
            if !slice.is_empty() {
                let measurement = open_supertable(&mut pipeline, number).await?;
                if let Some((count, error)) = take(pipeline.open_batch().await?, &measurement, number, &key, &slice) {
                    pipeline.report.refuse(number, count, error);
                }
            }
            pipeline.pause().await?;
            if slice.len() < SAMPLES_PER_SLICE {
                break;
            }
        }
    }
    pipeline.commit().await
}

fn refuse_histograms(series: TimeSeries, number: u64, report: &mut WriteReport) {
    if let count @ 1.. = series.histograms() {
        let error = error!(UNSUPPORTED, "native histograms cannot be stored; set send_native_histograms to false");
        report.refuse(number, count, error);
    }
}

/// Opens a batch whose database has the supertable, which is created if it is missing.
async fn open_supertable(pipeline: &mut Pipeline, number: u64) -> Result<Rc<Measurement>> {
    loop {
        if let Some(measurement) = pipeline.open_batch().await?.destination.measurement(SUPERTABLE) {
            return check_layout(&measurement).map(|()| measurement);
        }
        pipeline.count_growth(number)?;
        let spec = |(name, data_type)| ColumnSpec::new(name, data_type);
        let (name, columns, tags) = (SUPERTABLE.to_owned(), COLUMNS.map(spec).into(), vec![spec(TAG)]);
        pipeline.destination().grow(SupertableSpec { name, columns, tags, ..SupertableSpec::default() }).await?;
    }
}

fn check_layout(measurement: &Measurement) -> Result<()> {
    let schema = &measurement.supertable.schema;
    let is = |(column, (name, data_type)): (&ColumnDef, (&str, DataType))| {
        column.name == name && column.data_type == data_type
    };
    if !(measurement.is_writable() && schema.columns.iter().zip(COLUMNS).chain([(&schema.tags[0], TAG)]).all(is)) {
        bail!(BAD_LINE, "`{SUPERTABLE}` is not (ts TIMESTAMP, v DOUBLE) TAGS (labels JSON); use another database");
    }
    Ok(())
}

/// Gives how many of the samples are refused, and why the first is.
fn take(
    batch: &mut Batch,
    measurement: &Rc<Measurement>,
    number: u64,
    key: &[u8],
    samples: &[Sample],
) -> Option<(u64, Error)> {
    let (mut series, mut refused) = (None, None);
    for sample in samples {
        let nanos = Some(i128::from(sample.timestamp_ms) * 1_000_000);
        let Ok(timestamp) = batch.destination.times.ticks_at(nanos) else {
            refused.get_or_insert_with(|| (0, batch.destination.ticks_at(nanos).expect_err("it was declined"))).0 += 1;
            continue;
        };
        series = series.or_else(|| batch.series_of(key, measurement, number));
        let Some(series) = series else {
            return Some((samples.len() as u64, child(key, measurement).expect_err("it was declined")));
        };
        // A column holds no NaN or infinity. Prometheus's mark of a series that has gone is a NaN too.
        let value = if sample.value.is_finite() { Value::Float(sample.value) } else { Value::Null };
        batch.push_value(series, timestamp, &measurement.supertable.schema.columns[1], &value);
    }
    refused
}

/// The name and the tags of the table for these labels.
pub(super) fn child(packed_labels: &[u8], measurement: &Measurement) -> Result<(String, Tags)> {
    let labels = prometheus::unpack_labels(packed_labels)?;
    let text = serde_json::to_vec(&labels).expect("strings can be printed");
    let tag = json::normalize(&text).map_err(|error| {
        let metric = excerpt(labels.get("__name__").unwrap_or(&""));
        Error::new(error.code, format!("the labels of `{metric}` do not fit, so drop or shorten some: {error}"))
    })?;
    Ok((table_name(&labels, &text), [(measurement.supertable.schema.tags[0].id, tag)].into_iter().collect()))
}

/// TDengine's name digests `name=value` pairs joined by commas, which `{a="1,b=2"}` shares with `{a="1",b="2"}`.
/// Labels that could be mistaken so are named after their JSON, behind a byte that no such text has.
fn table_name(labels: &Labels, json: &[u8]) -> String {
    let holds_pair = |value: &str| value.split_once(',').is_some_and(|(_, rest)| rest.contains('='));
    if labels.iter().any(|(name, value)| name.contains([',', '=']) || holds_pair(value)) {
        return digest_name(&[b"\xff", json].concat());
    }
    let pairs: Vec<String> = labels.iter().map(|(name, value)| format!("{name}={value}")).collect();
    digest_name(pairs.join(",").as_bytes())
}
