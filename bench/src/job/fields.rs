//! The entries of a supertable's `columns` and `tags`.

use tidemill_core::limits::{COLUMN_LENGTH_MAX, COLUMNS_MAX, JSON_BYTES_MAX};
use tidemill_core::{DataType, Field, Physical, Precision, Value};

use super::section::Section;
use crate::workload::domain::{Domain, Wave};
use crate::{Failure, parse};

const DEFAULT_LENGTH: u32 = 64;

#[derive(Clone)]
pub struct Declared {
    pub field: Field,
    /// What follows its type in CREATE.
    pub options: String,
    pub domain: Domain,
}

/// Without `escape_character`, taosBenchmark's names go into SQL bare, which puts them in lower case.
#[derive(Clone, Copy)]
pub struct Naming {
    pub keeps_case: bool,
}

impl Naming {
    pub fn apply(self, name: String) -> String {
        match name.strip_prefix('`').and_then(|rest| rest.strip_suffix('`')) {
            Some(inner) => inner.to_owned(),
            None if self.keeps_case => name,
            None => name.to_ascii_lowercase(),
        }
    }
}

/// There is at least one.
pub fn read(
    supertable: &mut Section,
    key: &str,
    naming: Naming,
    is_chinese: bool,
    precision: Precision,
) -> Result<Vec<Declared>, Failure> {
    let (mut all, are_columns) = (Vec::new(), key == "columns");
    for entry in supertable.required_sections(key)? {
        entry.read(|entry| {
            let name = entry.text("name")?.map(|name| naming.apply(name));
            let mut count = entry.number("count", 0..=COLUMNS_MAX as u32)?.unwrap_or(1);
            let length = entry.number("len", 0..=COLUMN_LENGTH_MAX)?;
            let data_type = data_type(entry, length)?;
            let domain = if data_type == DataType::Json {
                let length = length.unwrap_or(8).min(JSON_BYTES_MAX);
                Domain::Object { members: std::mem::replace(&mut count, 1), length }
            } else if length == Some(0) {
                Domain::OneOf(vec![Value::Null])
            } else {
                domain(entry, data_type, precision)?.unwrap_or(Domain::any(is_chinese))
            };
            let mut options = String::new();
            for option in ["encode", "compress", "level"].into_iter().filter(|_| are_columns) {
                options.extend(entry.parsed(option, parse::name)?.map(|value| format!(" {option} '{value}'")));
            }
            for number in 1..=count {
                let name = match &name {
                    Some(name) if number == 1 => name.clone(),
                    Some(name) => format!("{name}_{number}"),
                    None => format!("{}{}", &key[..1], all.len()),
                };
                all.push(Declared {
                    field: Field::new(name, data_type),
                    options: options.clone(),
                    domain: domain.clone(),
                });
            }
            Ok(())
        })?;
        if all.len() > COLUMNS_MAX {
            break;
        }
    }
    if !(1..=COLUMNS_MAX).contains(&all.len()) {
        return Err(supertable.fault(key, format!("give from 1 to {COLUMNS_MAX} of them")));
    }
    Ok(all)
}

fn data_type(entry: &mut Section, length: Option<u32>) -> Result<DataType, Failure> {
    let data_type = entry.parsed("type", parse::data_type)?.ok_or_else(|| entry.missing("type"))?;
    Ok(match (data_type, data_type.length()) {
        (DataType::Decimal { precision, scale }, _) => {
            let precision = entry.number("precision", 1..=38)?.unwrap_or(precision);
            let scale = entry.number("scale", 0..=precision)?.unwrap_or(scale.min(precision));
            DataType::Decimal { precision, scale }
        }
        (_, Some(own)) => {
            data_type.with_length([length.unwrap_or(0), own].into_iter().find(|&it| it > 0).unwrap_or(DEFAULT_LENGTH))
        }
        _ => data_type,
    })
}

/// `None` if the entry does not narrow its type's values.
fn domain(entry: &mut Section, data_type: DataType, precision: Precision) -> Result<Option<Domain>, Failure> {
    let listed = entry.texts("values")?;
    if !listed.is_empty() {
        let value = |text: Option<String>| {
            let Some(text) = text else { return Ok(Value::Null) };
            let fault = || entry.fault("values", format!("{text:.80?} is no {data_type}; mend it, `type` or `len`"));
            parse::value(&text, data_type, precision).ok_or_else(fault)
        };
        return Ok(Some(Domain::OneOf(listed.into_iter().map(value).collect::<Result<_, _>>()?)));
    }
    if data_type.physical() == Physical::Bytes {
        return Ok(None);
    }
    if let Some(formula) = entry.text("fun")? {
        match wave(&formula) {
            Some(wave) => return Ok(Some(Domain::Wave(wave))),
            None => entry.warn("fun", "has no effect unless it is a sum like 10*sin(x)+3*cos(x)+100*random(5)+1"),
        }
    }
    let number = |text: &str| text.parse().ok().filter(|it: &f64| it.abs() < 1e300).ok_or("give a number");
    let (least, bound) = (entry.parsed("min", number)?, entry.parsed("max", number)?);
    let is_ascending = entry.choice("gen", &["order", "random"])? == Some("order");
    if least.is_none() && bound.is_none() && !is_ascending {
        return Ok(None);
    }
    let (first, last) = data_type.integer_range().map_or((-1e6, 1e6), |(first, last)| (first as f64, last as f64));
    let least =
        least.unwrap_or(if bound.is_none_or(|bound| bound > 0.0) { 0.0 } else { first.min(bound.unwrap_or(0.0)) });
    let bound = bound.unwrap_or(last.max(least));
    if least > bound {
        return Err(entry.fault("min", format!("{least} is more than max, {bound}; swap them")));
    }
    let (least, bound) = if data_type.is_integer() && (least < first || bound > last + 1.0) {
        entry.warn("max", format!("min and max are narrowed to the range of {data_type}"));
        (least.clamp(first, last), bound.clamp(first, last + 1.0))
    } else {
        (least, bound)
    };
    Ok(Some(if is_ascending { Domain::Ascending(least, bound) } else { Domain::Between(least, bound) }))
}

/// `B*random(P)` is B, give or take P percent of it.
fn wave(formula: &str) -> Option<Wave> {
    let (terms, mut wave) = (formula.to_ascii_lowercase().replace(' ', "").replace('-', "+-"), Wave::default());
    let number = |text: &str| text.parse().ok().filter(|number: &f64| number.abs() < 1e100);
    for term in terms.split('+').filter(|term| !term.is_empty()) {
        let (factor, function) = match (term.split_once('*'), term.strip_prefix('-')) {
            (Some((factor, function)), _) => (number(factor)?, function),
            (_, Some(function)) => (-1.0, function),
            _ => (1.0, term),
        };
        match (function, function.strip_prefix("random(")) {
            ("sin(x)", _) => wave.sine += factor,
            ("cos(x)", _) => wave.cosine += factor,
            (_, Some(percent)) => {
                wave.offset += factor;
                wave.noise += (factor * number(percent.strip_suffix(')')?)? / 100.0).abs();
            }
            _ => wave.offset += factor * number(function)?,
        }
    }
    Some(wave)
}
