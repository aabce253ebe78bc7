//! Statements with `?` in the place of values.

use tidemill_core::{Result, bail};

use super::Parser;
use super::lexer::{self, Kind, Token};
use crate::ast::{Expr, Name, Span, TableName};

const PLACEHOLDERS_MAX: usize = 65_535;

/// `INSERT INTO table [(column,..)] [USING supertable [(tag,..)] TAGS (value,..)] VALUES (value,..)`.
#[derive(Debug, Default)]
pub(crate) struct InsertTemplate {
    pub database: Option<String>,
    /// `None` is a `?`.
    pub table: Option<String>,
    pub using: Option<(TableName, List)>,
    pub columns: List,
}

#[derive(Debug, Default)]
pub(crate) struct List {
    /// None of them means all, in order.
    pub names: Vec<String>,
    /// `None` is a `?`.
    pub values: Vec<Option<Expr>>,
}

/// Where each `?` stands, outside strings, quoted names and comments.
pub(crate) fn placeholders(sql: &str) -> Result<Vec<Span>> {
    let first = lexer::token_at(sql, 0);
    let tokens = std::iter::successors(Some(first), |token| Some(lexer::token_at(sql, token.span.end)));
    let marks = tokens.take_while(|token| token.kind != Kind::End).filter(|&token| is_placeholder(token, sql));
    let spans: Vec<_> = marks.map(|token| token.span).take(PLACEHOLDERS_MAX + 1).collect();
    if spans.len() > PLACEHOLDERS_MAX {
        bail!(STATEMENT_TOO_LONG, "the statement has more than {PLACEHOLDERS_MAX} of `?`; split it");
    }
    Ok(spans)
}

fn is_placeholder(token: Token, sql: &str) -> bool {
    token.kind == Kind::Stray && token.text(sql) == "?"
}

/// `None` for anything but an INSERT with VALUES.
pub(crate) fn parse_insert(sql: &str) -> Result<Option<InsertTemplate>> {
    let mut parser = Parser::at(sql, 0);
    if !parser.is_at("insert") || parser.template_head().is_ok() && parser.is_at_query() {
        return Ok(None);
    }
    Parser::whole(sql, Parser::template).map(Some)
}

impl Parser<'_> {
    fn template(&mut self) -> Result<InsertTemplate> {
        let mut template = self.template_head()?;
        self.expect("VALUES")?;
        template.columns.values = self.slots()?;
        if !matches!(self.token.kind, Kind::End | Kind::Symbol(b';')) {
            return Err(self.unsupported("a second list of values is", " with `?`; bind many rows to one list"));
        }
        Ok(template)
    }

    fn template_head(&mut self) -> Result<InsertTemplate> {
        self.expect("INSERT INTO")?;
        let mut template = InsertTemplate { table: self.name_or_placeholder()?, ..InsertTemplate::default() };
        if template.table.is_some() && self.eat_symbol(b'.') {
            template.database = std::mem::replace(&mut template.table, self.name_or_placeholder()?);
        }
        template.columns.names = self.listed_names()?;
        if self.eat("USING") {
            let (supertable, names) = (self.table_name()?, self.listed_names()?);
            self.expect("TAGS")?;
            template.using = Some((supertable, List { names, values: self.slots()? }));
            if self.is_at("ttl") || self.is_at("comment") {
                return Err(self.unsupported("a table's option is", " with `?`; give it in CREATE TABLE"));
            }
        }
        if template.columns.names.is_empty() {
            template.columns.names = self.listed_names()?;
        }
        Ok(template)
    }

    fn eat_placeholder(&mut self) -> bool {
        is_placeholder(self.token, self.sql).then(|| self.advance()).is_some()
    }

    fn name_or_placeholder(&mut self) -> Result<Option<String>> {
        if self.eat_placeholder() { Ok(None) } else { Ok(Some(self.name_or_keyword()?.text)) }
    }

    fn listed_names(&mut self) -> Result<Vec<String>> {
        let names = if self.is_at_symbol(b'(') && !self.is_at_query() { self.names()? } else { Vec::new() };
        Ok(names.into_iter().map(|Name { text, .. }| text).collect())
    }

    fn slots(&mut self) -> Result<Vec<Option<Expr>>> {
        self.parenthesised(|parser| {
            parser.list(|parser| if parser.eat_placeholder() { Ok(None) } else { parser.expr().map(Some) })
        })
    }
}
