//! The first reading of a file: what each of its columns is.
//!
//! Invariant: it goes through the whole file before anything is written, so a late row cannot prove a guess wrong.

use std::collections::HashSet;

use tidemill_core::{DataType, limits, suggestion};
use tidemill_net::csv::is_alike;

use super::evidence::Evidence;
use super::options::Options;
use super::source::{Header, Source, is_time_name};
use super::times::TimeRule;
use crate::Result;
use crate::shape::{Member, Role, TABLE_NAME};

pub struct Survey {
    pub columns: Vec<Found>,
    pub rows: u64,
    /// The cell that holds the time of day, where the key has only the date.
    pub clock_cell: Option<usize>,
}

pub struct Found {
    pub cell: usize,
    /// Its type is NULL if it has no values, and a string's length is 0 unless it was declared.
    pub member: Member,
    pub bytes_max: usize,
    pub mark: char,
    /// For a column of times.
    pub times: Option<TimeRule>,
}

impl Survey {
    /// `existing` are the columns of the table, if it exists, in the order of a file without a header.
    pub fn of(source: &dyn Source, existing: Option<&[Member]>, options: &Options) -> Result<Self> {
        let header = source.header();
        let mut evidence: Vec<_> = header.names.iter().map(|_| Evidence::default()).collect();
        let (mut rows, mut first_fault) = (0, None);
        source.read("Reading", &mut |row| {
            rows += 1;
            match row.data {
                Ok(data) => evidence.iter_mut().zip(data).for_each(|(column, datum)| column.add(datum, row.number)),
                Err(fault) => drop(first_fault.get_or_insert_with(|| format!("line {}: {fault}", row.number))),
            }
            Ok(())
        })?;
        if rows == 0 {
            return Ok(Self { columns: Vec::new(), rows, clock_cell: None });
        }
        if let Some(fault) = first_fault.filter(|_| evidence.iter().all(|column| column.filled == 0)) {
            return Err(format!("no row can be read; {fault}").into());
        }
        let mut reading = Reading { header, evidence: &evidence, options, existing, cells: Vec::new() };
        reading.name_cells()?;
        let key = reading.key()?;
        let clock_cell = reading.clock_cell(key);
        let cells = reading.cells.iter().filter(|(cell, _)| Some(*cell) != clock_cell);
        let mut columns =
            cells.map(|(cell, name)| reading.column(*cell, name, key, clock_cell)).collect::<Result<Vec<_>>>()?;
        columns.sort_by_key(|column| column.member.role as u8);
        Ok(Self { columns, rows, clock_cell })
    }
}

struct Reading<'a> {
    header: &'a Header,
    evidence: &'a [Evidence],
    options: &'a Options,
    existing: Option<&'a [Member]>,
    /// Those that are kept, with their names.
    cells: Vec<(usize, String)>,
}

impl Reading<'_> {
    fn name_cells(&mut self) -> Result<()> {
        let (Header { names, is_missing, shape, .. }, mut taken) = (self.header, HashSet::new());
        for (cell, written) in names.iter().enumerate() {
            let by_position = self.existing.filter(|_| *is_missing).and_then(|members| members.get(cell));
            let name = match self.in_table(written).or(by_position) {
                Some(member) => member.name.clone(),
                None if written.is_empty() && self.evidence[cell].filled == 0 => continue,
                None if written.is_empty() => format!("c{}", cell + 1),
                None if shape.is_some() => written.clone(),
                None => written.to_lowercase(),
            };
            let name = &name[..name.floor_char_boundary(limits::COLUMN_NAME_BYTES_MAX - 5)];
            let mut names = std::iter::once(name.to_owned()).chain((2..).map(|number| format!("{name}_{number}")));
            self.cells.push((cell, names.find(|name| taken.insert(name.clone())).expect("names never end")));
        }
        let Options { tags, time, types, ignore, .. } = self.options;
        for name in tags.iter().chain(time).chain(ignore).chain(types.iter().map(|(name, _)| name)) {
            if self.cell_named(name).is_none() {
                let nearest = suggestion(name, self.cells.iter().map(|(_, name)| name.as_str()));
                return Err(format!("it has no column `{name}`, only {}{nearest}", self.listed()).into());
            }
        }
        let is_ignored =
            |cell: usize, name: &str| ignore.iter().any(|it| is_alike(it, name) || is_alike(it, &names[cell]));
        self.cells.retain(|(cell, name)| !is_ignored(*cell, name));
        Ok(())
    }

    fn in_table(&self, name: &str) -> Option<&Member> {
        let members = self.existing?;
        members.iter().find(|it| it.name == name).or_else(|| members.iter().find(|it| is_alike(&it.name, name)))
    }

    fn cell_named(&self, wanted: &str) -> Option<usize> {
        let found = self.cells.iter().find(|(_, name)| name == wanted);
        found.or_else(|| self.cells.iter().find(|(_, name)| is_alike(name, wanted))).map(|(cell, _)| *cell)
    }

    fn listed(&self) -> String {
        format!("{:.400}", self.cells.iter().map(|(_, name)| format!("`{name}`")).collect::<Vec<_>>().join(", "))
    }

    fn key(&self) -> Result<usize> {
        let of_table = self.existing.into_iter().flatten().find(|member| member.role == Role::Key);
        let named =
            self.options.time.iter().chain(of_table.map(|key| &key.name)).find_map(|name| self.cell_named(name));
        let has_dates = |cell: usize| 2 * self.evidence[cell].times.count > self.evidence[cell].filled;
        let has_epochs = |cell: usize| 2 * self.evidence[cell].times.likeliest_unit().1 > self.evidence[cell].filled;
        let is_named = |cell: usize| is_time_name(&self.header.names[cell]);
        let rules: [&dyn Fn(usize) -> bool; 5] = [
            &|cell| self.header.shape.as_ref().is_some_and(|shape| shape.members[cell].role == Role::Key),
            &|cell| is_named(cell) && (has_dates(cell) || has_epochs(cell)),
            &has_dates,
            &|cell| cell == 0 && has_epochs(cell),
            &|cell| {
                let is_numeric =
                    self.evidence[cell].is_numeric() || self.header.types.get(cell).is_some_and(|it| it.is_numeric());
                is_numeric && (is_named(cell) || (cell == 0 && self.options.time_unit.is_some()))
            },
        ];
        let inferred =
            || rules.iter().find_map(|rule| self.cells.iter().map(|(cell, _)| *cell).find(|&cell| rule(cell)));
        named.or_else(inferred).ok_or_else(|| {
            let remedy = "name it with --time, or check --separator and --skip";
            format!("none of its columns ({}) holds times such as 2024-03-01 08:00:00; {remedy}", self.listed()).into()
        })
    }

    fn clock_cell(&self, key: usize) -> Option<usize> {
        let is_clock = |&(cell, name): &&(usize, String)| {
            let is_beside = *cell == key + 1 || is_time_name(name);
            is_beside
                && self.in_table(name).is_none()
                && self.evidence[*cell].is_nearly_all(self.evidence[*cell].clocks)
        };
        let clock = self.cells.iter().find(is_clock).map(|(cell, _)| *cell);
        clock.filter(|&cell| cell != key && !self.evidence[key].times.has_clocks)
    }

    fn column(&self, cell: usize, name: &str, key: usize, clock_cell: Option<usize>) -> Result<Found> {
        let (evidence, options) = (&self.evidence[cell], self.options);
        let exported = self.header.shape.as_ref().map(|shape| &shape.members[cell]);
        let of_table = match cell == key {
            true => self.existing.and_then(|members| members.iter().find(|member| member.role == Role::Key)),
            false => self.in_table(name),
        };
        let role = match of_table.or(exported).map(|member| member.role) {
            _ if cell == key => Role::Key,
            _ if of_table.is_none() && options.tags.iter().any(|tag| self.cell_named(tag) == Some(cell)) => Role::Tag,
            None if name == TABLE_NAME => Role::TableName,
            None | Some(Role::Key) => Role::Column,
            Some(role) => role,
        };
        let given = options.types.iter().find(|(name, _)| self.cell_named(name) == Some(cell)).map(|given| given.1);
        let declared = of_table.map(|it| it.data_type).or(given).or(exported.map(|it| it.data_type));
        let mut data_type = match role {
            Role::Key => DataType::Timestamp,
            Role::TableName => Member::table_name().data_type,
            _ => declared
                .or(self.header.types.get(cell).copied())
                .unwrap_or_else(|| evidence.data_type(self.known_mark(evidence).unwrap_or('.'), role == Role::Tag)),
        };
        let doubt = evidence.doubtful.as_ref().filter(|(_, text)| self.header.doubts_points || text.contains(','));
        let mark = match (self.known_mark(evidence), doubt) {
            (None, Some((line, text))) if data_type.is_numeric() => {
                let remedy = "give --decimal point or --decimal comma";
                return Err(format!(
                    "{text:?} in `{name}` on line {line} is ambiguous, as a fraction or thousands; {remedy}"
                )
                .into());
            }
            (mark, _) => mark.unwrap_or('.'),
        };
        let clocks = clock_cell.filter(|_| cell == key).map(|clock| &self.evidence[clock].times);
        let order = options.date_order.or_else(|| self.evidence[key].times.rule(None, None, None).ok()?.order);
        let times = match data_type {
            DataType::Timestamp if evidence.filled == 0 && cell != key => None,
            DataType::Timestamp => match evidence.times.rule(order, options.time_unit, clocks) {
                Ok(rule) => Some(rule),
                Err(_) if cell != key && declared.is_none() => {
                    data_type = DataType::VarChar(0);
                    None
                }
                Err(doubt) => return Err(format!("`{name}` holds times, but {doubt}").into()),
            },
            _ => None,
        };
        let is_unnamed_key = cell == key && self.header.names[cell].is_empty() && self.cell_named("ts").is_none();
        let name = of_table.map_or(if is_unnamed_key { "ts" } else { name }, |member| &member.name);
        Ok(Found { cell, member: Member::new(name, data_type, role), bytes_max: evidence.bytes_max, mark, times })
    }

    /// The one that was given, that the column shows, or that all the other columns agree on.
    fn known_mark(&self, column: &Evidence) -> Option<char> {
        let of_file = || {
            let mut marks = self.evidence.iter().filter(|other| other.is_numeric()).filter_map(Evidence::evident_mark);
            marks.next().filter(|&first| marks.all(|mark| mark == first))
        };
        self.options.decimal.or(column.evident_mark()).or_else(of_file)
    }
}
