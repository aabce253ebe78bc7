//! Line protocol of any size, cut into its lines.

use tidemill_core::{DataType, Value};
use tidemill_net::line::{Cursor, LINE_BYTES_MAX, Line};
use tidemill_server::ingest::child_name;

use super::decoding::Coding;
use super::input::Input;
use super::source::{Datum, Header, Row, Source, Visitor};
use crate::Result;
use crate::export::lines::NO_FIELDS;
use crate::shape::{LABEL, Role, Shape};

pub struct Lines {
    pub input: Input,
    pub coding: Coding,
}

/// Takes a line's number, its text without the line end, and the line or what is wrong with it.
type LineVisitor<'v> = dyn FnMut(u64, &str, Result<Line, String>) -> Result<()> + 'v;

/// The line that the text starts with, if it is one.
pub fn first_line(text: &str) -> Option<Line<'_>> {
    let mut cursor = Cursor::new(text.as_bytes());
    cursor.skip_filler();
    Line::parse(cursor.rest()).ok()
}

impl Lines {
    pub fn read(&self, activity: &'static str, visit: &mut LineVisitor) -> Result<()> {
        let mut text = self.coding.decode(self.input.read(activity)?);
        let (mut window, mut number, mut has_more) = (String::new(), 1, true);
        while has_more {
            has_more = text.fill(&mut window)?;
            // Only whole lines are looked at, and only those that have room for their longest form behind them.
            let whole = if has_more { window.rfind('\n').map_or(0, |end| end + 1) } else { window.len() };
            let mut rest = &window[..whole];
            while rest.len() > if has_more { LINE_BYTES_MAX } else { 0 } {
                let mut cursor = Cursor::new(rest.as_bytes());
                number += cursor.skip_filler();
                if cursor.rest().len() < rest.len() {
                    rest = &rest[rest.len() - cursor.rest().len()..];
                    continue;
                }
                let parsed = Line::parse(rest.as_bytes());
                let written;
                (written, rest) = rest.split_at(parsed.as_ref().map_or_else(|bad| bad.len, |line| line.len));
                visit(number, written.trim_end(), parsed.map_err(|bad| bad.error.message))?;
                number += memchr::memchr_iter(b'\n', written.as_bytes()).count() as u64;
            }
            window.drain(..whole - rest.len());
            if window.len() > 16 * LINE_BYTES_MAX {
                return Err(format!("no line ends for 16 MiB after line {number}; use LF or CRLF line ends").into());
            }
        }
        Ok(())
    }
}

/// Lines that `tidemill export` wrote. They are read as the rows of the table that they came from.
pub struct ExportedLines {
    lines: Lines,
    header: Header,
    pub measurement: String,
}

impl ExportedLines {
    pub fn shape_in(start: &str) -> Option<Shape> {
        serde_json::from_str(start.lines().next()?.strip_prefix("# ")?.strip_prefix(LABEL)?).ok()
    }

    pub fn new(lines: Lines, shape: Shape, start: &str) -> Self {
        let header = Header {
            names: shape.members.iter().map(|member| member.name.clone()).collect(),
            shape: Some(shape),
            description: "line protocol from `tidemill export`".to_owned(),
            ..Header::default()
        };
        let measurement = first_line(start).map(|line| line.series.supertable.into_owned()).unwrap_or_default();
        Self { lines, header, measurement }
    }

    fn data<'a>(&self, line: &'a Line, child: &'a mut String) -> Result<Vec<Datum<'a>>, String> {
        let Shape { precision, members } = self.header.shape.as_ref().expect("it was given");
        if line.series.supertable != self.measurement {
            return Err(format!("it is not of `{}`; import each exported file by itself", self.measurement));
        }
        let mut data = vec![Datum::Null; members.len()];
        let mut set = |name: &str, datum| {
            let position = members.iter().position(|member| member.name == name);
            let position =
                position.ok_or_else(|| format!("`{name}` is not in the file's first line; remove that line"))?;
            let time = |ticks: i64| Datum::Time {
                nanos: i128::from(ticks) * i128::from(precision.nanos_per_tick()),
                is_wall_clock: false,
            };
            data[position] = match (datum, members[position].data_type) {
                (Datum::Typed(Value::Int(ticks), _), DataType::Timestamp) => time(ticks),
                (Datum::Text(text), DataType::Timestamp) => text.parse().map_or(Datum::Text(text), time),
                (datum, _) => datum,
            };
            Ok::<_, String>(())
        };
        let mut tags: Vec<_> = line.series.tags.iter().map(|(key, value)| (key.as_ref(), value.as_ref())).collect();
        tags.iter().try_for_each(|(key, value)| set(key, Datum::Text(value)))?;
        let mut strings = &line.strings[..];
        for (name, field) in line.fields.iter().filter(|(name, _)| name != NO_FIELDS) {
            let data_type = field.kind.data_type();
            let datum = field.to_value().map(|value| Datum::Typed(value, data_type)).unwrap_or_else(|| {
                let bytes = strings.split_off(..field.word as usize).unwrap_or_default();
                str::from_utf8(bytes)
                    .map_or_else(|_| Datum::Typed(Value::Bytes(bytes.to_vec()), data_type), Datum::Text)
            });
            set(name, datum)?;
        }
        *child = child_name(&self.measurement, &mut tags);
        let time =
            line.timestamp.map_or(Datum::Null, |nanos| Datum::Time { nanos: nanos.into(), is_wall_clock: false });
        for (datum, member) in data.iter_mut().zip(members) {
            match member.role {
                Role::Key => *datum = time.clone(),
                Role::TableName if *datum == Datum::Null => *datum = Datum::Text(child),
                _ => {}
            }
        }
        Ok(data)
    }
}

impl Source for ExportedLines {
    fn header(&self) -> &Header {
        &self.header
    }

    fn read(&self, activity: &'static str, visit: &mut Visitor) -> Result<()> {
        self.lines.read(activity, &mut |number, written, line| {
            let mut child = String::new();
            let data = line.as_ref().map_err(String::clone).and_then(|line| self.data(line, &mut child));
            visit(Row { number, written, data: data.as_deref().map_err(String::clone) })
        })
    }
}
