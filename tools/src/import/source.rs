//! What the readers of every format with rows and columns have in common.

use tidemill_core::{DataType, Value};

use crate::Result;
use crate::shape::Shape;

/// One cell.
#[derive(Debug, Clone, PartialEq)]
pub enum Datum<'a> {
    Null,
    /// It may stand for a value of any type.
    Spelled(&'a str),
    /// The file marks it as a string.
    Text(&'a str),
    /// Since the epoch, or for a wall clock as if its zone were UTC.
    Time {
        nanos: i128,
        is_wall_clock: bool,
    },
    Typed(Value, DataType),
}

pub struct Row<'a> {
    /// Its line, or in a file without lines its position, from 1.
    pub number: u64,
    /// As the file has it, if that is text.
    pub written: &'a str,
    /// One for each column, or why the row cannot be read.
    pub data: Result<&'a [Datum<'a>], String>,
}

pub type Visitor<'v> = dyn FnMut(Row) -> Result<()> + 'v;

#[derive(Default)]
pub struct Header {
    /// A name may be empty.
    pub names: Vec<String>,
    /// Whether the file names no column at all.
    pub is_missing: bool,
    /// For each column its type, where the format has types. Strings have no length yet.
    pub types: Vec<DataType>,
    /// Of the table that the file was exported from.
    pub shape: Option<Shape>,
    /// Whether `1.234` may be a thousand and more.
    pub doubts_points: bool,
    /// How the file is read, for the user.
    pub description: String,
}

pub trait Source {
    fn header(&self) -> &Header;
    /// Goes through all rows, from the first. `activity` labels the progress bar.
    fn read(&self, activity: &'static str, visit: &mut Visitor) -> Result<()>;
}

pub fn is_time_name(name: &str) -> bool {
    let name = name.to_lowercase();
    let mut words = name.split(|letter: char| !letter.is_alphanumeric());
    words.any(|word| ["t", "ts", "dt", "when", "day"].contains(&word))
        || ["time", "date", "stamp", "epoch", "zeit", "datum", "fecha", "时间", "日期"]
            .iter()
            .any(|it| name.contains(it))
}
