//! Reads lists of values straight from a statement's text.
//!
//! There are three ways, and each gives what the next would. A plain number goes from its bytes to its word. Any other
//! literal goes from its token to its cell. The rest is parsed as an expression, which must be constant.

use std::borrow::Cow;

use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::schema::{ColumnDef, Role};
use tidemill_core::table::Tags;
use tidemill_core::{Code, DataType, Error, Physical, Precision, Result, Value, bail};

use super::cell::{Cell, Given, float_word, integer_word};
use crate::Session;
use crate::ast::{self, ExprKind, Literal, Span, Using, ValuesAt};
use crate::expr::Binder;
use crate::parser::Parser;
use crate::parser::lexer::Kind;
use crate::time::{Calendar, LocalTime};

/// Any number of this many digits fits a `u64`.
const U64_DIGITS: usize = 19;

pub(crate) struct ValueReader<'a> {
    session: &'a Session,
    sql: &'a str,
    position: usize,
    /// NOW, for the whole statement.
    now_nanos: i64,
    local: LocalTime,
    /// Made on first use, since it copies the statement.
    binder: Option<Binder>,
}

impl<'a> ValueReader<'a> {
    pub fn new(session: &'a Session, sql: &'a str, now_nanos: i64) -> Self {
        let local = Calendar::new(Precision::default(), &session.zone).local_time();
        Self { session, sql, position: sql.len(), now_nanos, local, binder: None }
    }

    pub(super) fn seek(&mut self, values: ValuesAt, database: &Database) {
        self.position = values.0;
        self.local.precision = database.options.precision;
    }

    /// Moves to the next list, if one follows, and gives its place.
    #[inline]
    pub(super) fn next_list(&mut self) -> Option<Span> {
        if self.sql.as_bytes().get(self.position) != Some(&b'(') {
            let mut parser = Parser::at(self.sql, self.position);
            parser.eat_symbol(b',');
            self.position = parser.is_at_symbol(b'(').then_some(parser.token.span.start)?;
        }
        Some(Span { start: self.position, end: self.position + 1 })
    }

    /// Reads one list, which must have a value for each of the columns.
    pub(super) fn read_list(&mut self, columns: &[ColumnDef], role: Role, cells: &mut Vec<Cell<'a>>) -> Result<()> {
        cells.clear();
        let bytes = self.sql.as_bytes();
        // Each turn starts on the parenthesis or comma before a value, and ends on the one after it.
        for column in columns {
            if bytes[self.position] == b')' {
                return Err(self.wrong_length(columns.len(), role, "few"));
            }
            self.position += 1;
            match plain_number(&bytes[self.position..], column.data_type) {
                Some((word, length)) => {
                    cells.push(Cell::Word(word));
                    self.position += length;
                }
                None => self.read_value(column, cells)?,
            }
        }
        if bytes[self.position] != b')' {
            return Err(self.wrong_length(columns.len(), role, "many"));
        }
        self.position += 1;
        Ok(())
    }

    #[cold]
    fn wrong_length(&self, wanted: usize, role: Role, amount: &str) -> Error {
        let code = if role == Role::Tag { Code::TAG_COUNT } else { Code::BAD_INSERT_VALUE };
        let remedy = format!("give {wanted}, or name the {}s that you give", role.name());
        Parser::at(self.sql, self.position)
            .here(Error::new(code, format!("the list has too {amount} values; {remedy}")))
    }

    #[inline(never)]
    fn read_value(&mut self, column: &ColumnDef, cells: &mut Vec<Cell<'a>>) -> Result<()> {
        let mut parser = Parser::at(self.sql, self.position);
        let start = parser.token.span;
        let given = self.given(&mut parser, column.data_type);
        let cell = given.and_then(|given| given.into_cell(&column.name, column.data_type, &mut self.local));
        cells.push(cell.map_err(|error| start.locate(self.sql, error))?);
        self.position = parser.token.span.start;
        Ok(())
    }

    /// Takes one value, and leaves the comma or parenthesis that follows it.
    #[inline]
    fn given(&mut self, parser: &mut Parser<'a>, data_type: DataType) -> Result<Given<'a>> {
        let (sql, start) = (self.sql, parser.token.span.start);
        let is_negative = parser.eat_symbol(b'-');
        let token = parser.advance();
        let text = token.text(sql);
        let literal = match token.kind {
            _ if !matches!(parser.token.kind, Kind::Symbol(b',' | b')')) => None,
            // A text column keeps a number as it was written.
            Kind::Integer if text.len() <= U64_DIGITS && !data_type.is_text() => {
                let magnitude = i128::from(text.bytes().fold(0_u64, |sum, digit| sum * 10 + u64::from(digit - b'0')));
                Some(Given::Integer(if is_negative { -magnitude } else { magnitude }))
            }
            Kind::Integer | Kind::Number => Some(Given::Number { is_negative, digits: text }),
            Kind::Suffixed if data_type.is_text() => Some(Given::Number { is_negative, digits: text }),
            _ if is_negative => None,
            Kind::PlainString | Kind::EscapedString => Some(match token.content(sql) {
                content if data_type == DataType::Timestamp && content.eq_ignore_ascii_case("now") => self.now(),
                Cow::Borrowed(content) => Given::Text(content.as_bytes().into()),
                Cow::Owned(content) => Given::Text(content.into_bytes().into()),
            }),
            Kind::Word if text.eq_ignore_ascii_case("null") => Some(Given::Null),
            Kind::Word if text.eq_ignore_ascii_case("true") => Some(Given::Bool(true)),
            Kind::Word if text.eq_ignore_ascii_case("false") => Some(Given::Bool(false)),
            _ => None,
        };
        literal.map_or_else(|| self.expression(parser, start), Ok)
    }

    fn now(&self) -> Given<'a> {
        Given::Integer(self.local.precision.ticks_from_nanos(self.now_nanos).into())
    }

    #[inline(never)]
    fn expression(&mut self, parser: &mut Parser<'a>, start: usize) -> Result<Given<'a>> {
        *parser = Parser::at(self.sql, start);
        let expr = parser.expr()?;
        if !matches!(parser.token.kind, Kind::Symbol(b',' | b')')) {
            return Err(parser.expected("`,` or `)`"));
        }
        self.evaluate(&expr)
    }

    fn evaluate(&mut self, expr: &ast::Expr) -> Result<Given<'a>> {
        if let ExprKind::Literal(Literal::Number(digits)) = &expr.kind {
            return Ok(Given::Text(digits.clone().into_bytes().into()));
        }
        let binder = self.binder.get_or_insert_with(|| Binder::new(self.session, self.sql, self.local.precision));
        binder.start_expression(self.local.precision, self.now_nanos);
        binder.constant(expr).map(|(value, data_type)| Given::from_value(value, data_type))
    }

    /// The value that SET TAG gives a tag, or a prepared INSERT a column that it does not bind.
    pub fn constant(&mut self, expr: &ast::Expr, column: &ColumnDef, database: &Database) -> Result<Value> {
        self.local.precision = database.options.precision;
        let cell =
            self.evaluate(expr).and_then(|given| given.into_cell(&column.name, column.data_type, &mut self.local));
        cell.map(|cell| cell.into_value(column.data_type)).map_err(|error| expr.span.locate(self.sql, error))
    }

    /// The values that a USING clause gives. A tag that it leaves out is NULL.
    pub fn tags(&mut self, using: &Using, database: &Database, supertable: &Supertable) -> Result<Tags> {
        let mut named: Vec<ColumnDef> = Vec::new();
        for name in using.tags.iter().flatten() {
            let tag = supertable.schema.find(Role::Tag, &name.text).and_then(|tag| {
                if named.contains(tag) {
                    bail!(DUPLICATE_COLUMN, "tag `{}` is named twice", tag.name);
                }
                Ok(tag.clone())
            });
            named.push(tag.map_err(|error| name.span.locate(self.sql, error))?);
        }
        let tags = if named.is_empty() { &supertable.schema.tags } else { &named };
        let mut cells = Vec::with_capacity(tags.len());
        self.seek(using.values, database);
        self.read_list(tags, Role::Tag, &mut cells)?;
        Ok(pack_tags(tags.iter().zip(&cells)))
    }
}

/// The word of a number that fits its column as it stands, and the distance to the comma or parenthesis that follows.
#[inline]
fn plain_number(text: &[u8], data_type: DataType) -> Option<(u64, usize)> {
    let start = usize::from(text.first() == Some(&b' '));
    let is_negative = text.get(start) == Some(&b'-');
    let mut end = start + usize::from(is_negative);
    text.get(end).filter(|first| first.is_ascii_digit())?;
    let word = match data_type.physical() {
        Physical::Float => {
            let (value, length) = fast_float2::parse_partial(&text[start..]).ok()?;
            end = start + length;
            float_word(value, data_type, false)
        }
        Physical::Int | Physical::UInt => {
            let mut magnitude = 0_u64;
            for digit in text[end..].iter().take(U64_DIGITS).take_while(|byte| byte.is_ascii_digit()) {
                (magnitude, end) = (magnitude * 10 + u64::from(digit - b'0'), end + 1);
            }
            integer_word(if is_negative { -i128::from(magnitude) } else { magnitude.into() }, data_type)
        }
        _ => None,
    };
    matches!(text.get(end), Some(b',' | b')')).then_some((word?, end))
}

pub(super) fn pack_tags<'a>(values: impl Iterator<Item = (&'a ColumnDef, &'a Cell<'a>)>) -> Tags {
    let mut tags = Tags::default();
    for (tag, cell) in values {
        match cell {
            Cell::Bytes(bytes) => tags.push_bytes(tag.id, bytes),
            _ => tags.push(tag.id, &cell.clone().into_value(tag.data_type)),
        }
    }
    tags
}
