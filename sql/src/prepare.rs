//! Prepared statements. An INSERT takes whole columns, and any other statement one value for each `?`.
//!
//! Invariant: a parameter becomes exactly one literal, whatever it holds.

use tidemill_core::{Column, DataType, Result, Value, bail, error, geometry};

use crate::ast::Span;
use crate::expr::{decimal, text};
use crate::parser::{self, template};
use crate::{PreparedInsert, Session};

/// A statement is kept for as long as its client likes, so it may not be as long as one that runs at once.
const PREPARED_BYTES_MAX: usize = 1 << 20;

pub enum Prepared {
    Insert(Box<PreparedInsert>),
    Other(Parameterized),
}

pub struct Parameterized {
    sql: String,
    placeholders: Vec<Span>,
}

impl Session {
    /// Checks the syntax. Names are looked up each time that the statement runs.
    pub fn prepare(&self, sql: String) -> Result<Prepared> {
        if sql.len() > PREPARED_BYTES_MAX {
            bail!(STATEMENT_TOO_LONG, "a prepared statement has at most 1 MiB; bind its values, or run it directly");
        }
        let placeholders = template::placeholders(&sql)?;
        if !placeholders.is_empty()
            && let Some(template) = template::parse_insert(&sql)?
        {
            return Ok(Prepared::Insert(Box::new(PreparedInsert::new(sql, template, self))));
        }
        // A digit in the place of each `?` leaves an error's position as it is.
        let mut trial = sql.clone();
        placeholders.iter().for_each(|span| trial.replace_range(span.start..span.end, "1"));
        parser::parse_statement(&trial)?;
        Ok(Prepared::Other(Parameterized { sql, placeholders }))
    }
}

impl Parameterized {
    pub fn parameter_count(&self) -> usize {
        self.placeholders.len()
    }

    /// The statement to run.
    pub fn with(&self, parameters: &[(DataType, Column)]) -> Result<String> {
        let (wanted, given) = (self.parameter_count(), parameters.len());
        if given != wanted {
            bail!(BAD_PARAMETER, "the statement has {wanted} of `?`, and {given} values were bound");
        }
        let (mut sql, mut copied) = (String::with_capacity(self.sql.len()), 0);
        for (span, (data_type, column)) in self.placeholders.iter().zip(parameters) {
            let value = match column.len() {
                1 => literal(column.value(0), *data_type),
                rows => Err(error!(BAD_PARAMETER, "this `?` takes one value, and {rows} were bound")),
            };
            // The blanks keep a value from joining its neighbours, as `-` and `-1` would into a comment.
            sql.extend([
                &self.sql[copied..span.start],
                " ",
                &value.map_err(|error| span.locate(&self.sql, error))?,
                " ",
            ]);
            copied = span.end;
        }
        Ok(sql + &self.sql[copied..])
    }
}

fn literal(value: Value, data_type: DataType) -> Result<String> {
    Ok(match value {
        Value::Null => "NULL".to_owned(),
        Value::Bool(value) => value.to_string(),
        Value::Int(value) => value.to_string(),
        Value::UInt(value) => value.to_string(),
        Value::Float(value) if value.is_finite() => format!("{value:?}"),
        Value::Float(value) => bail!(OUT_OF_RANGE, "a parameter cannot be {value}; bind a finite number or NULL"),
        Value::Decimal(value) => decimal::to_text(value, decimal::scale_of(data_type)),
        Value::Bytes(bytes) => {
            let spelled = match data_type {
                DataType::Geometry(_) => geometry::exact_wkt_from_wkb(&bytes),
                DataType::VarBinary(_) | DataType::Blob => None,
                _ => str::from_utf8(&bytes).ok().map(str::to_owned),
            };
            spelled.map_or_else(|| format!(r"'\x{}'", text::hex(&bytes)), |spelled| text::quoted(&spelled))
        }
    })
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::seeded_rng;

    use super::*;
    use crate::ast::{ExprKind, Literal};
    use crate::parser::Parser;

    fn bound(sql: &str, data_type: DataType, value: Value) -> Result<String> {
        let statement = Parameterized { sql: sql.to_owned(), placeholders: template::placeholders(sql)? };
        statement.with(&[(data_type, Column::repeated(data_type.physical(), &value, 1))])
    }

    #[test]
    fn any_text_stays_one_string() {
        let mut rng = seeded_rng();
        for _ in 0..2000 {
            let text: String = (0..rng.usize(..8))
                .map(|_| rng.choice(r#"'"\?-/*;%nx `é"#.chars().collect::<Vec<_>>()).unwrap())
                .collect();
            let sql = bound("?", DataType::NChar(8), text.as_str().into()).unwrap();
            let expr = Parser::at(&sql, 0).expr().unwrap();
            assert_eq!((expr.kind, expr.span.end), (ExprKind::Literal(Literal::String(text)), sql.len() - 1));
        }
    }

    #[test]
    fn only_a_bare_question_mark_is_a_placeholder() {
        let sql = bound("SELECT '?', `?`, 1-? /* ? */ -- ?", DataType::Int, Value::Int(-1));
        assert_eq!(sql.unwrap(), "SELECT '?', `?`, 1- -1  /* ? */ -- ?");
    }
}
