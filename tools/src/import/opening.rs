//! Finds a file's format, and opens it as that.

use std::path::Path;

use tidemill_sql::expr::text::quoted_name;

use super::csv::Csv;
use super::decoding::Coding;
use super::input::Input;
use super::lines::{ExportedLines, Lines, first_line};
use super::options::Options;
use super::parquet::Parquet;
use super::source::Source;
use crate::Result;
use crate::export::Format;

pub enum Opened {
    /// With the name of its table, if the file holds one.
    Rows(Box<dyn Source>, Option<String>),
    Lines(Lines),
}

pub fn open(path: &Path, options: &Options) -> Result<Opened> {
    let input = Input::open(path)?;
    let refuse_csv_flags =
        || options.of_csv().next().map_or(Ok(()), |flag| Err(format!("{flag} is only for CSV; leave it out")));
    let named = options.format.or(Format::of_name(path));
    if input.start()?.starts_with(b"PAR1") || named == Some(Format::Parquet) {
        refuse_csv_flags()?;
        if options.encoding.is_some() {
            return Err("Parquet's text is always UTF-8; leave --encoding out".into());
        }
        return Ok(Opened::Rows(Box::new(Parquet::open(input.into_plain_file()?, options)?), None));
    }
    let (coding, mut start) = (Coding::find(&input, options.encoding)?, String::new());
    coding.decode(input.read("Reading")?).fill(&mut start)?;
    let shape = ExportedLines::shape_in(&start);
    let line_starts = [0].into_iter().chain(start.match_indices('\n').map(|(end, _)| end + 1));
    let has_lines = shape.is_some() || line_starts.take(20).any(|at| first_line(&start[at..]).is_some());
    match named.unwrap_or(if has_lines { Format::Line } else { Format::Csv }) {
        Format::Csv | Format::Tsv => Ok(Opened::Rows(Box::new(Csv::open(input, coding, &start, options)), None)),
        Format::Line => {
            refuse_csv_flags()?;
            let lines = Lines { input, coding };
            let Some(shape) = shape else { return Ok(Opened::Lines(lines)) };
            let lines = ExportedLines::new(lines, shape, &start);
            let name = Some(quoted_name(&lines.measurement)).filter(|_| !lines.measurement.is_empty());
            Ok(Opened::Rows(Box::new(lines), name))
        }
        Format::Json | Format::Parquet => {
            Err("JSON cannot be imported; save it as CSV, line protocol or Parquet".into())
        }
    }
}
