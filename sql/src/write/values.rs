//! Reads lists of values straight from a statement's text.
//!
//! A plain literal goes from its token to its cell without a tree or an allocation. Anything else is parsed as an
//! expression and must be constant.

use std::borrow::Cow;

use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::schema::{ColumnDef, Role};
use tidemill_core::table::Tags;
use tidemill_core::{Code, DataType, Error, Precision, Result, Value, bail};

use super::cell::{Cell, Given};
use crate::Session;
use crate::ast::{self, ExprKind, Literal, Using, ValuesAt};
use crate::expr::Binder;
use crate::parser::Parser;
use crate::parser::lexer::Kind;
use crate::time::{Calendar, LocalTime};

pub(crate) struct ValueReader<'a> {
    session: &'a Session,
    parser: Parser<'a>,
    /// NOW, for the whole statement.
    now_nanos: i64,
    local: LocalTime,
    /// Made on first use, since it copies the statement.
    binder: Option<Binder>,
}

impl<'a> ValueReader<'a> {
    pub fn new(session: &'a Session, sql: &'a str, now_nanos: i64) -> Self {
        let local = Calendar::new(Precision::default(), &session.zone).local_time();
        Self { session, parser: Parser::at(sql, sql.len()), now_nanos, local, binder: None }
    }

    pub(super) fn seek(&mut self, values: ValuesAt, database: &Database) {
        self.parser = Parser::at(self.parser.sql, values.0);
        self.local.precision = database.options.precision;
    }

    /// Where the next list starts, if one follows.
    #[inline]
    pub(super) fn next_list(&mut self) -> Option<ast::Span> {
        self.parser.eat_symbol(b',');
        self.parser.is_at_symbol(b'(').then_some(self.parser.token.span)
    }

    /// Reads one list, which must have a value for each of the columns.
    #[inline]
    pub(super) fn read_list(&mut self, columns: &[ColumnDef], role: Role, cells: &mut Vec<Cell<'a>>) -> Result<()> {
        cells.clear();
        self.parser.advance();
        for column in columns {
            if self.parser.is_at_symbol(b')') || (!cells.is_empty() && !self.parser.eat_symbol(b',')) {
                return Err(self.wrong_length(columns.len(), role));
            }
            let start = self.parser.token.span;
            let cell = self
                .given(column.data_type)
                .and_then(|given| given.into_cell(&column.name, column.data_type, &mut self.local));
            cells.push(cell.map_err(|error| start.locate(self.parser.sql, error))?);
        }
        if self.parser.eat_symbol(b')') { Ok(()) } else { Err(self.wrong_length(columns.len(), role)) }
    }

    #[cold]
    fn wrong_length(&self, wanted: usize, role: Role) -> Error {
        let code = if role == Role::Tag { Code::TAG_COUNT } else { Code::BAD_INSERT_VALUE };
        let amount = if self.parser.is_at_symbol(b',') { "many" } else { "few" };
        let remedy = format!("give {wanted}, or name the {}s that you give", role.name());
        self.parser.here(Error::new(code, format!("the list has too {amount} values; {remedy}")))
    }

    /// Takes one value, and leaves the comma or parenthesis that follows it.
    #[inline]
    fn given(&mut self, data_type: DataType) -> Result<Given<'a>> {
        let (sql, start) = (self.parser.sql, self.parser.token.span.start);
        let is_negative = self.parser.eat_symbol(b'-');
        let token = self.parser.advance();
        let text = token.text(sql);
        let literal = match token.kind {
            _ if !matches!(self.parser.token.kind, Kind::Symbol(b',' | b')')) => None,
            // A text column keeps a number as it was written.
            Kind::Integer if text.len() < 20 && !data_type.is_text() => {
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
        literal.map_or_else(|| self.expression(start), Ok)
    }

    fn now(&self) -> Given<'a> {
        Given::Integer(self.local.precision.ticks_from_nanos(self.now_nanos).into())
    }

    #[inline(never)]
    fn expression(&mut self, start: usize) -> Result<Given<'a>> {
        self.parser = Parser::at(self.parser.sql, start);
        let expr = self.parser.expr()?;
        if !matches!(self.parser.token.kind, Kind::Symbol(b',' | b')')) {
            return Err(self.parser.expected("`,` or `)`"));
        }
        self.evaluate(&expr)
    }

    fn evaluate(&mut self, expr: &ast::Expr) -> Result<Given<'a>> {
        if let ExprKind::Literal(Literal::Number(digits)) = &expr.kind {
            return Ok(Given::Text(digits.clone().into_bytes().into()));
        }
        let binder =
            self.binder.get_or_insert_with(|| Binder::new(self.session, self.parser.sql, self.local.precision));
        binder.start_expression(self.local.precision, self.now_nanos);
        binder.constant(expr).map(|(value, data_type)| Given::from_value(value, data_type))
    }

    /// The value that SET TAG gives a tag.
    pub fn tag(&mut self, expr: &ast::Expr, tag: &ColumnDef, database: &Database) -> Result<Value> {
        self.local.precision = database.options.precision;
        let cell = self.evaluate(expr).and_then(|given| given.into_cell(&tag.name, tag.data_type, &mut self.local));
        cell.map(|cell| cell.into_tag(tag.data_type)).map_err(|error| expr.span.locate(self.parser.sql, error))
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
            named.push(tag.map_err(|error| name.span.locate(self.parser.sql, error))?);
        }
        let tags = if named.is_empty() { &supertable.schema.tags } else { &named };
        let mut cells = Vec::with_capacity(tags.len());
        self.seek(using.values, database);
        self.read_list(tags, Role::Tag, &mut cells)?;
        Ok(pack_tags(tags.iter().zip(&cells)))
    }
}

pub(super) fn pack_tags<'a>(values: impl Iterator<Item = (&'a ColumnDef, &'a Cell<'a>)>) -> Tags {
    let mut tags = Tags::default();
    for (tag, cell) in values {
        match cell {
            Cell::Bytes(bytes) => tags.push_bytes(tag.id, bytes),
            _ => tags.push(tag.id, &cell.clone().into_tag(tag.data_type)),
        }
    }
    tags
}
