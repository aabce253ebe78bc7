//! Turns values of whatever type a client sent into the type of their column, by the rules of INSERT.

use jiff::tz::TimeZone;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::{Column, DataType, Error, Field, Physical, Precision, Result, Value, geometry};

use super::cell::Given;
use super::insert::CELLS_PER_SLICE;
use crate::time::{Calendar, LocalTime};

pub struct Conformer {
    local: LocalTime,
}

impl Conformer {
    /// `precision` is that of the database that is written to.
    pub fn new(zone: &TimeZone, precision: Precision) -> Self {
        Self { local: Calendar::new(precision, zone).local_time() }
    }

    /// Appends values as INSERT would read them. An error comes with its row.
    pub async fn convert(
        &mut self,
        (own_type, given): &(DataType, Column),
        field: &Field,
        out: &mut Column,
    ) -> Result<(), (usize, Error)> {
        for row in 0..given.len() {
            out.push(&self.value(Given::from_column(given, row, *own_type), field).map_err(|error| (row, error))?);
            if row % CELLS_PER_SLICE == CELLS_PER_SLICE - 1 {
                yield_if_needed().await;
            }
        }
        Ok(())
    }

    /// As [`Conformer::convert`], but values that are already held as the column holds them are copied as they are,
    /// for the write to check. So bytes stay bytes even if their client calls them VARCHAR, as JDBC does.
    pub(super) async fn append(&mut self, bound: &(DataType, Column), field: &Field, out: &mut Column) -> Result<()> {
        if is_held_alike(&bound.1, field) {
            out.extend_from(&bound.1, 0..bound.1.len());
            return Ok(());
        }
        self.convert(bound, field, out).await.map_err(|(_, error)| error)
    }

    /// As [`Conformer::append`], for the first value alone.
    pub(super) fn first(&mut self, (own_type, given): &(DataType, Column), field: &Field) -> Result<Value> {
        if is_held_alike(given, field) {
            Ok(given.value(0))
        } else {
            self.value(Given::from_column(given, 0, *own_type), field)
        }
    }

    /// One value, as INSERT would read it.
    pub fn one(&mut self, value: Value, own_type: DataType, field: &Field) -> Result<Value> {
        self.value(Given::from_value(value, own_type), field)
    }

    /// As [`Conformer::one`], for a string.
    pub fn text(&mut self, text: &str, field: &Field) -> Result<Value> {
        self.value(Given::Text(text.as_bytes().into()), field)
    }

    fn value(&mut self, given: Given, field: &Field) -> Result<Value> {
        let given = match (given, field.data_type) {
            (Given::Text(wkb), DataType::Geometry(_)) if geometry::shape_from_wkb(&wkb).is_some() => Given::Binary(wkb),
            // The Python client sends an object's text as a JSON string.
            (Given::Text(text), DataType::Json) => Given::Text(
                serde_json::from_slice(&text).map_or(text.clone(), |inner: String| inner.into_bytes().into()),
            ),
            (given, _) => given,
        };
        let cell = given.into_cell(&field.name, field.data_type, &mut self.local)?;
        Ok(cell.into_value(field.data_type))
    }
}

fn is_held_alike(given: &Column, field: &Field) -> bool {
    let physical = field.data_type.physical();
    let needs_reading =
        physical == Physical::Decimal || matches!(field.data_type, DataType::Geometry(_) | DataType::Json);
    given.physical() == physical && !needs_reading
}
