//! Turns a file's rows into a table's, by what the survey found.

use jiff::tz::TimeZone;
use tidemill_core::{Column, DataType, Field, Physical, Precision, Value};
use tidemill_net::csv::{Spelling, is_null_value};
use tidemill_server::ingest::child_name;
use tidemill_sql::Conformer;

use super::evidence::infinity;
use super::source::Datum;
use super::survey::Survey;
use super::target::Target;
use super::times::TimeReader;
use crate::shape::{Member, Role};
use crate::text::spell;

pub struct Converter {
    /// What a converted row holds. The key is first.
    pub members: Vec<Member>,
    readers: Vec<Reader>,
    clock_cell: Option<usize>,
    precision: Precision,
    conformer: Conformer,
    /// Set if the rows name no child, which is then named after its tags.
    supertable: Option<String>,
}

struct Reader {
    cell: usize,
    field: Field,
    spelling: Spelling,
    times: Option<TimeReader>,
}

impl Converter {
    pub fn new(survey: &Survey, target: &Target, precision: Precision, zone: &TimeZone) -> Self {
        let is_supertable = target.members.iter().any(|member| member.role == Role::TableName);
        let (mut members, mut readers) = (Vec::new(), Vec::new());
        for found in &survey.columns {
            let member = target.members.iter().find(|it| it.name == found.member.name).expect("it was admitted");
            let (mark, zone, expects_repeats) = (found.mark, zone.clone(), is_supertable || member.role != Role::Key);
            readers.push(Reader {
                cell: found.cell,
                field: member.field(),
                spelling: Spelling { decimal_mark: Some(mark), date_order: None, doubts_points: false },
                times: found.times.map(|rule| TimeReader { rule, zone, mark, expects_repeats, last_nanos: i128::MIN }),
            });
            members.push(member.clone());
        }
        let names_children = is_supertable && members.iter().all(|member| member.role != Role::TableName);
        members.extend(names_children.then(Member::table_name));
        let (conformer, supertable) =
            (Conformer::new(zone, precision), names_children.then(|| target.place.table.clone()));
        Self { members, readers, clock_cell: survey.clock_cell, precision, conformer, supertable }
    }

    pub fn convert(&mut self, data: &[Datum], row: &mut Vec<Value>) -> Result<(), String> {
        row.clear();
        for (reader, member) in self.readers.iter_mut().zip(&self.members) {
            let (datum, name) = (&data[reader.cell], &member.name);
            let value = match &mut reader.times {
                Some(times) if member.data_type == DataType::Timestamp => {
                    let clock = self.clock_cell.filter(|_| member.role == Role::Key).map(|cell| &data[cell]);
                    let nanos = times.read(datum, clock).map_err(|fault| about(datum, name, &fault))?;
                    let ticks =
                        nanos.map(|nanos| i64::try_from(nanos.div_euclid(self.precision.nanos_per_tick().into())));
                    let ticks =
                        ticks.transpose().map_err(|_| about(datum, name, "is beyond the database's range of times"))?;
                    ticks.map_or(Value::Null, Value::Int)
                }
                _ => reader.value(datum, &mut self.conformer)?,
            };
            if value.is_null() && !matches!(member.role, Role::Column | Role::Tag) {
                return Err(format!("`{name}` is empty, and every row needs it"));
            }
            row.push(value);
        }
        if let Some(supertable) = &self.supertable {
            row.push(self.child_of(supertable, row).into());
        }
        Ok(())
    }

    /// The name that line protocol gives the same tags, so that later lines reach the same table.
    fn child_of(&self, supertable: &str, row: &[Value]) -> String {
        let tags = self.members.iter().zip(row).filter(|(member, value)| member.role == Role::Tag && !value.is_null());
        let spelled = tags.map(|(member, value)| {
            let mut text = Vec::new();
            spell(&Column::repeated(member.data_type.physical(), value, 1), 0, member.data_type, &mut text);
            let text = String::from_utf8_lossy(&text).into_owned();
            // Else `a="1,b=2"` would share a table with `a=1,b=2`.
            (member.name.as_str(), if text.contains('=') { text.replace(',', ",,") } else { text })
        });
        let spelled: Vec<_> = spelled.collect();
        child_name(supertable, &mut spelled.iter().map(|(key, value)| (*key, value.as_str())).collect::<Vec<_>>())
    }
}

impl Reader {
    fn value(&self, datum: &Datum, conformer: &mut Conformer) -> Result<Value, String> {
        let Field { name, data_type } = &self.field;
        let has_fraction = |value: &Value| matches!(value, Value::Float(number) if number.fract() != 0.0);
        let converted = match datum {
            Datum::Null => return Ok(Value::Null),
            Datum::Time { .. } => return Err(format!("`{name}` is {data_type}, and the file has a time there")),
            Datum::Typed(value, _) if data_type.is_integer() && has_fraction(value) => {
                return Err(about(datum, name, "is not a whole number; store it in a DOUBLE"));
            }
            Datum::Typed(value, own_type) => conformer.one(value.clone(), *own_type, &self.field),
            Datum::Spelled(text) | Datum::Text(text) => match (data_type, text.trim()) {
                (DataType::Geometry(_) | DataType::Json, text) if is_null_value(text) => return Ok(Value::Null),
                _ if data_type.physical() == Physical::Bytes => conformer.text(text, &self.field),
                (DataType::Float | DataType::Double, text) if let Some(value) = infinity(text) => {
                    Ok(Value::Float(value))
                }
                (_, text) => match self.spelling.plain(text, *data_type).map_err(|fault| about(datum, name, fault))? {
                    Some(plain) => conformer.text(&plain, &self.field),
                    None => return Ok(Value::Null),
                },
            },
        };
        converted.map_err(|error| error.message)
    }
}

fn about(datum: &Datum, name: &str, fault: &str) -> String {
    match datum {
        Datum::Spelled(text) | Datum::Text(text) => {
            format!("{:?} in `{name}` {fault}", &text[..text.floor_char_boundary(48)])
        }
        _ => format!("the value of `{name}` {fault}"),
    }
}
