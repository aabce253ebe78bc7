//! A recursive-descent parser for the whole dialect.
//!
//! Invariant: any text gives a tree or an error with a place, within bounded stack and memory. Few words are reserved:
//! most keywords are names wherever that is not ambiguous.

mod account;
mod cluster;
mod data_type;
mod definition;
mod expr;
pub mod lexer;
mod query;
mod statement;
mod stream;
pub(crate) mod template;
#[cfg(test)]
mod tests;
mod topic;
mod tsma;

pub use account::without_password;
use lexer::{Kind, Token};
pub use query::result_name;
use tidemill_core::{Error, Result, bail, error};

use crate::ast::{Expr, Name, Query, Span, Statement, TableName, ValuesAt};

pub const STATEMENT_BYTES_MAX: usize = 16 << 20;
/// Of expressions, names and options. The values of an INSERT are never held as nodes.
const NODES_MAX: usize = 500_000;
/// Of parentheses, calls and subqueries within each other, which is how deep the parser recurses.
const NESTING_MAX: usize = 128;
/// Of an expression's tree, which is how deep the binder and the evaluator recurse.
const HEIGHT_MAX: usize = 200;
const SUBQUERY_NESTING_MAX: usize = 32;

/// Words that are never a bare name.
const RESERVED: [&str; 28] = [
    "and", "as", "between", "by", "case", "create", "distinct", "else", "false", "from", "having", "in", "insert",
    "into", "is", "join", "like", "not", "null", "on", "or", "select", "then", "true", "union", "using", "when",
    "where",
];

pub fn parse_statement(sql: &str) -> Result<Statement> {
    Parser::whole(sql, Parser::statement).map_err(|error| account::discreet(sql, error))
}

pub(crate) fn parse_expression(sql: &str) -> Result<Expr> {
    Parser::whole(sql, Parser::expr)
}

pub fn parse_query(sql: &str) -> Result<Query> {
    Parser::whole(sql, Parser::query)
}

pub(crate) struct Parser<'a> {
    pub sql: &'a str,
    /// The next token to be taken.
    pub token: Token,
    /// Where the last token taken ended.
    taken_end: usize,
    nodes: usize,
    nesting: usize,
    subquery_nesting: usize,
    /// The height of the tallest operand so far of the node that is being built.
    height: usize,
    /// `Some` within a stream's query, where the keys of PARTITION BY may have aliases.
    partition_aliases: Option<Vec<Option<String>>>,
}

impl<'a> Parser<'a> {
    pub fn at(sql: &'a str, start: usize) -> Self {
        let token = lexer::token_at(sql, start);
        Self {
            sql,
            token,
            taken_end: start,
            nodes: 0,
            nesting: 0,
            subquery_nesting: 0,
            height: 0,
            partition_aliases: None,
        }
    }

    fn whole<T>(sql: &'a str, parse: fn(&mut Self) -> Result<T>) -> Result<T> {
        if sql.len() > STATEMENT_BYTES_MAX {
            bail!(STATEMENT_TOO_LONG, "the statement has {} bytes; split it into ones of at most 16 MiB", sql.len());
        }
        let mut parser = Self::at(sql, 0);
        let parsed = parse(&mut parser)?;
        let mut has_ended = false;
        while parser.eat_symbol(b';') {
            has_ended = true;
        }
        match parser.token.kind {
            Kind::End => Ok(parsed),
            _ if has_ended => Err(parser.here(error!(SYNTAX, "a second statement starts here; send one at a time"))),
            _ => Err(parser.expected("the end of the statement")),
        }
    }

    #[inline]
    pub fn advance(&mut self) -> Token {
        self.taken_end = self.token.span.end;
        std::mem::replace(&mut self.token, lexer::token_at(self.sql, self.taken_end))
    }

    /// The token after the next.
    fn peek(&self) -> Token {
        lexer::token_at(self.sql, self.token.span.end)
    }

    /// From the start of `first` to the end of the last token taken.
    fn since(&self, first: Span) -> Span {
        Span { start: first.start, end: self.taken_end }
    }

    fn is_word(&self, token: Token, word: &str) -> bool {
        token.kind == Kind::Word && token.text(self.sql).eq_ignore_ascii_case(word)
    }

    fn is_any_word(&self, token: Token, words: &[&str]) -> bool {
        words.iter().any(|word| self.is_word(token, word))
    }

    fn is_at(&self, word: &str) -> bool {
        self.is_word(self.token, word)
    }

    #[inline]
    pub fn is_at_symbol(&self, symbol: u8) -> bool {
        self.token.kind == Kind::Symbol(symbol)
    }

    /// Takes the blank-separated keywords if all of them come next.
    fn eat(&mut self, words: &str) -> bool {
        let (mut token, mut end) = (self.token, self.taken_end);
        for word in words.split(' ') {
            if !self.is_word(token, word) {
                return false;
            }
            end = token.span.end;
            token = lexer::token_at(self.sql, end);
        }
        (self.token, self.taken_end) = (token, end);
        true
    }

    /// Takes the first of the choices that comes next, and gives what it stands for.
    fn eat_one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(words, _)| self.eat(words)).map(|&(_, meaning)| meaning)
    }

    #[inline]
    pub fn eat_symbol(&mut self, symbol: u8) -> bool {
        let is_next = self.is_at_symbol(symbol);
        if is_next {
            self.advance();
        }
        is_next
    }

    fn expect(&mut self, words: &str) -> Result<()> {
        if self.eat(words) { Ok(()) } else { Err(self.expected(words)) }
    }

    #[inline]
    pub fn expect_symbol(&mut self, symbol: u8) -> Result<()> {
        if self.eat_symbol(symbol) { Ok(()) } else { Err(self.expected(&format!("`{}`", char::from(symbol)))) }
    }

    /// Parses what follows the keywords, if they come next.
    fn after<T>(&mut self, words: &str, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.eat(words) { parse(self).map(Some) } else { Ok(None) }
    }

    fn after_comma<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.eat_symbol(b',') { parse(self).map(Some) } else { Ok(None) }
    }

    fn parenthesised<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect_symbol(b'(')?;
        let inner = parse(self)?;
        self.expect_symbol(b')').map(|()| inner)
    }

    /// One or more, separated by commas.
    fn list<T>(&mut self, mut parse: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while items.is_empty() || self.eat_symbol(b',') {
            items.push(parse(self)?);
        }
        Ok(items)
    }

    /// Gives an error the place of the next token.
    pub fn here(&self, error: Error) -> Error {
        self.token.span.locate(self.sql, error)
    }

    #[cold]
    pub fn expected(&self, wanted: &str) -> Error {
        let found = self.token.text(self.sql);
        self.here(match self.token.kind {
            Kind::End => error!(INCOMPLETE_STATEMENT, "the statement ends too early: expected {wanted}"),
            Kind::Unclosed if found.starts_with('/') => error!(INCOMPLETE_STATEMENT, "this comment is never closed"),
            Kind::Unclosed => error!(INCOMPLETE_STATEMENT, "this quote is never closed"),
            Kind::Stray => error!(SYNTAX, "syntax error: the character {found:?} has no meaning outside quotes"),
            _ => error!(SYNTAX, "syntax error: expected {wanted}"),
        })
    }

    /// As [`Parser::expected`], with the nearest keyword if the next word looks like a slip.
    fn expected_one_of(&self, what: &str, words: &[&str]) -> Error {
        self.expected(&format!("{what}{}", crate::names::suggestion(self.token.text(self.sql), words.iter().copied())))
    }

    fn unsupported(&self, what: &str, remedy: &str) -> Error {
        self.here(error!(UNSUPPORTED, "{what} not supported{remedy}"))
    }

    fn too_complex(&self, limit: usize, what: &str) -> Error {
        self.here(error!(STATEMENT_TOO_LONG, "the statement has more than {limit} {what}; simplify or split it"))
    }

    fn count_node(&mut self) -> Result<()> {
        self.nodes += 1;
        if self.nodes > NODES_MAX { Err(self.too_complex(NODES_MAX, "terms")) } else { Ok(()) }
    }

    /// Every cycle of the parser's recursion passes through here.
    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.nesting == NESTING_MAX {
            return Err(self.too_complex(NESTING_MAX, "levels of nesting"));
        }
        self.nesting += 1;
        let parsed = parse(self);
        self.nesting -= 1;
        parsed
    }

    fn is_name(&self, token: Token) -> bool {
        token.kind == Kind::QuotedName || (token.kind == Kind::Word && !self.is_any_word(token, &RESERVED))
    }

    fn name(&mut self) -> Result<Name> {
        if !self.is_name(self.token) {
            let is_quotable = matches!(self.token.kind, Kind::Word | Kind::Suffixed);
            return Err(self.expected(if is_quotable { "a name; put this one in back-quotes" } else { "a name" }));
        }
        self.name_or_keyword()
    }

    /// After a dot even a reserved word is a name.
    fn name_or_keyword(&mut self) -> Result<Name> {
        let written = self.token.text(self.sql);
        let text = match self.token.kind {
            Kind::Word => written.to_ascii_lowercase(),
            Kind::QuotedName => written[1..written.len() - 1].replace("``", "`"),
            _ => return Err(self.expected("a name")),
        };
        self.count_node()?;
        Ok(Name { text, span: self.advance().span })
    }

    fn names(&mut self) -> Result<Vec<Name>> {
        self.parenthesised(|parser| parser.list(Self::name))
    }

    fn table_name(&mut self) -> Result<TableName> {
        let first = self.name()?;
        if !self.eat_symbol(b'.') {
            return Ok(TableName { database: None, name: first.text, span: first.span });
        }
        Ok(TableName { database: Some(first.text), name: self.name_or_keyword()?.text, span: self.since(first.span) })
    }

    fn is_at_string(&self) -> bool {
        matches!(self.token.kind, Kind::PlainString | Kind::EscapedString)
    }

    fn string(&mut self) -> Result<Name> {
        if !self.is_at_string() {
            return Err(self.expected("a string in quotes"));
        }
        Ok(Name { text: self.token.content(self.sql).into_owned(), span: self.advance().span })
    }

    fn unsigned<T: std::str::FromStr>(&mut self) -> Result<T> {
        match (self.token.kind, self.token.text(self.sql).parse()) {
            (Kind::Integer, Ok(number)) => {
                self.advance();
                Ok(number)
            }
            (Kind::Integer, Err(_)) => Err(self.here(error!(OUT_OF_RANGE, "this number is too large"))),
            _ => Err(self.expected("a whole number")),
        }
    }

    /// Passes over one parenthesised list of values.
    fn skip_values(&mut self) -> Result<ValuesAt> {
        let start = self.token.span.start;
        if !self.is_at_symbol(b'(') {
            return Err(self.expected("`(`"));
        }
        self.token.span.end = lexer::end_of_parentheses(self.sql, start).ok_or_else(|| {
            self.here(error!(INCOMPLETE_STATEMENT, "this parenthesis, or a quote in it, is never closed"))
        })?;
        self.advance();
        Ok(ValuesAt(start))
    }
}
