//! The database and the table that rows go to: what they must be like, and making them so.

use tidemill_core::{DataType, Precision, limits};
use tidemill_net::csv::is_alike;
use tidemill_net::driver::Client;
use tidemill_server::ingest::NULL_TAG;
use tidemill_sql::expr::text::quoted_name;

use super::evidence::sized;
use super::options::Options;
use super::survey::{Found, Survey};
use super::times::too_fine;
use crate::Result;
use crate::shape::{Member, Place, Role, Shape};

/// Rows that span more than this many file sets of the usual ten days get longer ones.
const FILE_SETS_MAX: f64 = 200.0;

pub struct Target {
    pub place: Place,
    pub existing: Option<Shape>,
    pub members: Vec<Member>,
    /// For each member, its longest string in the files.
    bytes_max: Vec<usize>,
}

pub fn create_database(client: &mut Client, name: &str, precision: Precision, span_seconds: f64) -> Result<()> {
    let days = (span_seconds / 86_400.0 / FILE_SETS_MAX).clamp(10.0, 120.0).ceil();
    let options = format!("PRECISION '{}' KEEP 365000d DURATION {days}d", precision.name());
    client.execute(&format!("CREATE DATABASE IF NOT EXISTS {} {options}", quoted_name(name)))?;
    Ok(())
}

impl Target {
    pub fn new(place: Place, existing: Option<Shape>) -> Self {
        let members: Vec<_> = existing.iter().flat_map(|shape| shape.members.clone()).collect();
        Self { place, existing, bytes_max: vec![0; members.len()], members }
    }

    /// Makes room for a file's columns, or says why the table has none. Nothing is written yet.
    pub fn admit(&mut self, survey: &mut Survey, precision: Option<Precision>, options: &Options) -> Result<()> {
        for Found { member, bytes_max, times, .. } in &mut survey.columns {
            if let (Some(rule), Some(precision), false) = (times, precision, options.round_times)
                && rule.needed > precision
            {
                return Err(too_fine(rule.needed, precision).into());
            }
            let is_it =
                |own: &Member| if member.role == Role::Key { own.role == Role::Key } else { own.name == member.name };
            let position = match self.members.iter().position(is_it) {
                Some(position) => position,
                None if self.existing.is_some() => {
                    let remedy = "add it with ALTER TABLE, leave it out with --ignore, or name another --table";
                    return Err(format!("{} has no column `{}`; {remedy}", self.place, member.name).into());
                }
                None => {
                    self.members.push(member.clone());
                    self.bytes_max.push(0);
                    self.members.len() - 1
                }
            };
            let own = &mut self.members[position];
            if self.existing.is_some()
                && own.role != Role::Tag
                && options.tags.iter().any(|tag| is_alike(tag, &own.name))
            {
                return Err(format!("`{}` is no tag of {}; name another --table", own.name, self.place).into());
            }
            own.data_type = common_type(own.data_type, member.data_type);
            member.name.clone_from(&own.name);
            self.bytes_max[position] = self.bytes_max[position].max(*bytes_max);
        }
        if survey.rows > 0 && !self.has(Role::Column) && !self.has(Role::SecondKey) {
            return Err("a table needs a column besides its time and its tags; check --separator and --tags".into());
        }
        Ok(())
    }

    /// Creates the table, or widens its strings. Returns what it did, for the user.
    pub fn prepare(&mut self, client: &mut Client) -> Result<Vec<String>> {
        let statements = if self.existing.is_some() { self.widenings() } else { self.creation().into_iter().collect() };
        statements.iter().try_for_each(|sql| client.execute(sql).map(drop))?;
        Ok(statements)
    }

    fn has(&self, role: Role) -> bool {
        self.members.iter().any(|member| member.role == role)
    }

    fn widenings(&mut self) -> Vec<String> {
        let mut statements = Vec::new();
        for (member, &bytes) in self.members.iter_mut().zip(&self.bytes_max) {
            let (is_tag, wider) = (member.role == Role::Tag, sized(member.data_type, bytes, member.role == Role::Tag));
            let is_short = member.data_type.width() < wider.width().min(bytes as u32);
            if is_short && matches!(member.data_type, DataType::VarChar(_)) && (is_tag || member.role == Role::Column) {
                member.data_type = wider;
                let what = if is_tag { "TAG" } else { "COLUMN" };
                statements.push(format!("ALTER TABLE {} MODIFY {what} {}", self.place.sql(), member.declaration()));
            }
        }
        statements
    }

    fn creation(&mut self) -> Option<String> {
        if self.members.is_empty() {
            return None;
        }
        for (member, &bytes) in self.members.iter_mut().zip(&self.bytes_max) {
            member.data_type = match member.data_type {
                // Text holds whatever a later file brings.
                DataType::Null => sized(DataType::VarChar(0), bytes, false),
                DataType::Decimal { .. } if member.role == Role::Tag => sized(DataType::VarChar(0), bytes, true),
                unsized_type if unsized_type.length() == Some(0) => {
                    sized(unsized_type, bytes, member.role == Role::Tag)
                }
                declared => declared,
            };
        }
        if self.has(Role::TableName) && !self.has(Role::Tag) {
            self.members.push(Member::new(NULL_TAG, DataType::NChar(1), Role::Tag));
        } else if self.has(Role::Tag) && !self.has(Role::TableName) {
            self.members.push(Member::table_name());
        }
        self.members.sort_by_key(|member| member.role as u8);
        let list = |roles: &[Role]| {
            let members = self.members.iter().filter(|member| roles.contains(&member.role));
            members.map(Member::declaration).collect::<Vec<_>>().join(", ")
        };
        let (name, columns) = (self.place.sql(), list(&[Role::Key, Role::SecondKey, Role::Column]));
        Some(match self.has(Role::Tag) {
            true => format!("CREATE STABLE {name} ({columns}) TAGS ({})", list(&[Role::Tag])),
            false => format!("CREATE TABLE {name} ({columns})"),
        })
    }
}

/// For a column that two files give different types.
fn common_type(left: DataType, right: DataType) -> DataType {
    match (left, right) {
        _ if left == right => left,
        (DataType::Null, other) | (other, DataType::Null) => other,
        _ if left.is_numeric() && right.is_numeric() => {
            tidemill_sql::expr::common_type(left, right).unwrap_or(DataType::Double)
        }
        _ => DataType::VarChar(0),
    }
}

/// From a file's name: `Sensor Data.2024.csv.gz` gives `sensor_data_2024`.
pub fn table_name(path: &std::path::Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = name.trim_end_matches(".gz");
    let words =
        name.rsplit_once('.').map_or(name, |(stem, _)| stem).split(|it: char| !it.is_alphanumeric() && it != '_');
    let name = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_");
    let name = match name.chars().next() {
        None => "imported".to_owned(),
        // SQL would need quotes around it.
        Some('0'..='9') => format!("t_{name}"),
        Some(_) => name,
    };
    name[..name.floor_char_boundary(limits::TABLE_NAME_BYTES_MAX)].to_owned()
}
