//! Sends line protocol to the server, which makes its tables.
//!
//! Invariant: every line goes out with a timestamp, so sending it twice stores it once.

use std::collections::BTreeSet;

use tidemill_core::Precision;
use tidemill_net::driver::Client;
use tidemill_net::native;

use super::lines::Lines;
use super::loader::persist;
use super::rejects::Rejects;
use super::times::{Unit, needed_precision, too_fine};
use crate::Result;

const REQUEST_BYTES: usize = 4 << 20;
/// The server explains only its first few refusals, so the lines behind those are sent again in pieces this small.
const RETRIED_LINES: usize = 64;

pub struct LineSurvey {
    /// Of the timestamps.
    pub unit: Unit,
    is_unit_given: bool,
    pub measurements: BTreeSet<String>,
    pub needed: Precision,
    /// The seconds from the first time to the last.
    pub span_seconds: f64,
}

struct Pending {
    number: u64,
    written: String,
    /// Where its timestamp starts.
    end_of_fields: usize,
    ticks: i128,
}

impl LineSurvey {
    pub fn of(lines: &Lines, given: Option<Unit>) -> Result<Self> {
        let (mut measurements, mut votes, mut last_digits) = (BTreeSet::new(), [0_u64; 4], [0; 2]);
        let (mut least, mut greatest) = (i64::MAX, i64::MIN);
        lines.read("Reading", &mut |_, _, line| {
            let Ok(line) = line else { return Ok(()) };
            if !measurements.contains(line.series.supertable.as_ref()) {
                measurements.insert(line.series.supertable.into_owned());
            }
            if let Some(time) = line.timestamp {
                votes[Unit::by_size(time as f64).unwrap_or(Unit::Ns) as usize] += 1;
                last_digits = [last_digits[0] | (time % 1000), last_digits[1] | (time % 1_000_000)];
                (least, greatest) = (least.min(time), greatest.max(time));
            }
            Ok(())
        })?;
        let unit = given
            .unwrap_or_else(|| Unit::OF_EPOCH.into_iter().max_by_key(|&it| votes[it as usize]).unwrap_or(Unit::Ns));
        if unit > Unit::Ns {
            return Err("line protocol counts from 1970; give --time-unit s, ms, us or ns".into());
        }
        let step = last_digits.iter().take_while(|&&digits| digits == 0).fold(unit.nanos(), |step, _| step * 1000);
        let span_seconds = (greatest as f64 - least as f64).max(0.0) * unit.nanos() as f64 / 1e9;
        Ok(Self { unit, is_unit_given: given.is_some(), measurements, needed: needed_precision(step), span_seconds })
    }

    pub fn check_precision(&self, precision: Precision, may_round: bool) -> Result<()> {
        if self.needed > precision && !may_round { Err(too_fine(self.needed, precision).into()) } else { Ok(()) }
    }
}

pub struct LineLoader<'a> {
    pub client: &'a mut Client,
    pub database: &'a str,
    pub precision: Precision,
    pub rejects: &'a mut Rejects,
}

impl LineLoader<'_> {
    /// Returns how many lines were stored.
    pub fn load(&mut self, lines: &Lines, survey: &LineSurvey) -> Result<u64> {
        let now_nanos = jiff::Timestamp::now().as_nanosecond();
        let (mut pending, mut bytes, mut stored) = (Vec::new(), 0, 0);
        lines.read("Loading", &mut |number, written, line| {
            let timed = line.and_then(|line| match line.timestamp {
                None => Ok((written.len(), now_nanos)),
                Some(time) => {
                    survey.is_unit_given.then_some(()).map_or_else(|| survey.unit.check(time as f64), Ok)?;
                    Ok((written.rfind([' ', '\t']).unwrap_or(0), i128::from(time) * survey.unit.nanos()))
                }
            });
            let (end_of_fields, nanos) = match timed {
                Ok(timed) => timed,
                Err(reason) => return self.rejects.add(number, &reason, written),
            };
            let ticks = nanos.div_euclid(self.precision.nanos_per_tick().into());
            pending.push(Pending { number, written: written.to_owned(), end_of_fields, ticks });
            bytes += written.len();
            if bytes >= REQUEST_BYTES {
                stored += self.send(&std::mem::take(&mut pending))?;
                bytes = 0;
            }
            Ok(())
        })?;
        Ok(stored + self.send(&pending)?)
    }

    fn send(&mut self, lines: &[Pending]) -> Result<u64> {
        if lines.is_empty() {
            return Ok(0);
        }
        // A string may hold line ends, so the server's line numbers are not positions.
        let (mut text, mut numbers, mut number) = (Vec::new(), Vec::new(), 1);
        for Pending { written, end_of_fields, ticks, .. } in lines {
            numbers.push(number);
            number += 1 + memchr::memchr_iter(b'\n', written.as_bytes()).count() as u64;
            text.extend_from_slice(&written.as_bytes()[..*end_of_fields]);
            text.extend_from_slice(format!(" {ticks}\n").as_bytes());
        }
        let (database, precision) = (self.database.to_owned(), self.precision);
        let request = native::Lines { database, precision, ttl_days: 0, table_name_key: None, text };
        let answer = persist(|| self.client.write_lines(request.clone()))?;
        let is_explained = answer.first_refusals.len() as u64 == answer.refused_lines;
        if !is_explained && lines.len() > 1 {
            let pieces = lines.chunks(RETRIED_LINES.min(lines.len().div_ceil(8)));
            return pieces.map(|piece| self.send(piece)).sum();
        }
        for refusal in &answer.first_refusals {
            let line = &lines[numbers.partition_point(|&number| number <= refusal.line).saturating_sub(1)];
            self.rejects.add(line.number, &refusal.error.message, &line.written)?;
        }
        Ok(answer.stored_lines)
    }
}
