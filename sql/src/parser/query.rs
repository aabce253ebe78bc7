//! SELECT, its clauses and its joins.

use tidemill_core::{Result, error, limits};

use super::lexer::{self, Kind};
use super::{Parser, SUBQUERY_NESTING_MAX};
use crate::ast::{
    Expr, ExprKind, Fill, FillMode, InterpRange, Interval, IntervalOffset, Join, JoinKind, Limit, Literal, OrderBy,
    Query, QueryBody, Select, SelectItem, Side, Source, Span, Union, Window,
};

const UNION_BRANCHES_MAX: usize = 1000;
const JOINED_TABLES_MAX: usize = 64;
const RESULT_NAME_BYTES_MAX: usize = 64;

/// Words that may follow an item or a table, and so are an alias only after AS.
const CLAUSE_WORDS: [&str; 25] = [
    "count_window",
    "cross",
    "event_window",
    "every",
    "except",
    "fill",
    "full",
    "group",
    "inner",
    "intersect",
    "interval",
    "jlimit",
    "left",
    "limit",
    "minus",
    "offset",
    "order",
    "partition",
    "range",
    "right",
    "session",
    "slimit",
    "state_window",
    "window",
    "window_offset",
];

const FILL_MODES: [(&str, FillMode); 9] = [
    ("NONE", FillMode::None),
    ("NULL", FillMode::Null),
    ("NULL_F", FillMode::NullForced),
    ("VALUE", FillMode::Value),
    ("VALUE_F", FillMode::ValueForced),
    ("PREV", FillMode::Prev),
    ("NEXT", FillMode::Next),
    ("NEAR", FillMode::Near),
    ("LINEAR", FillMode::Linear),
];

impl Parser<'_> {
    pub(super) fn query(&mut self) -> Result<Query> {
        if self.subquery_nesting > SUBQUERY_NESTING_MAX {
            return Err(self.too_complex(SUBQUERY_NESTING_MAX, "levels of subqueries"));
        }
        self.subquery_nesting += 1;
        let query = self.nested(Self::union);
        self.subquery_nesting -= 1;
        query
    }

    /// Whether SELECT comes next, perhaps within parentheses.
    pub(super) fn is_at_query(&self) -> bool {
        let tokens = std::iter::successors(Some(self.token), |token| Some(lexer::token_at(self.sql, token.span.end)));
        let first = tokens.take(super::NESTING_MAX).find(|token| token.kind != Kind::Symbol(b'('));
        first.is_none_or(|first| self.is_word(first, "select"))
    }

    fn union(&mut self) -> Result<Query> {
        let start = self.token.span;
        let mut query = self.branch()?;
        let mut rest = Vec::new();
        while self.eat("UNION") {
            if rest.len() + 1 == UNION_BRANCHES_MAX {
                return Err(self.too_complex(UNION_BRANCHES_MAX, "branches in a union"));
            }
            rest.push(Union { all: self.eat("ALL"), query: self.branch()? });
        }
        let has_tail = !query.order_by.is_empty() || query.limit.is_some() || query.slimit.is_some();
        if !rest.is_empty() || (has_tail && self.is_any_word(self.token, &["order", "limit", "slimit"])) {
            let body = QueryBody::Union(Box::new(query), rest);
            query = Query { body, order_by: Vec::new(), slimit: None, limit: None, span: start };
        }
        self.tail(&mut query)?;
        query.span = self.since(start);
        Ok(query)
    }

    fn branch(&mut self) -> Result<Query> {
        let start = self.token.span;
        if self.is_at_symbol(b'(') {
            return self.parenthesised(Self::query);
        }
        let mut select = Box::<Select>::default();
        self.select_items(&mut select)?;
        select.from = self.after("FROM", Self::joins)?;
        self.clauses(&mut select)?;
        let body = QueryBody::Select(select);
        Ok(Query { body, order_by: Vec::new(), slimit: None, limit: None, span: self.since(start) })
    }

    fn tail(&mut self, query: &mut Query) -> Result<()> {
        if self.eat("ORDER") {
            self.expect("BY")?;
            query.order_by = self.list(Self::order_by)?;
        }
        loop {
            if query.slimit.is_none() && self.eat("SLIMIT") {
                query.slimit = Some(self.limit("SOFFSET")?);
            } else if query.limit.is_none() && self.eat("LIMIT") {
                query.limit = Some(self.limit("OFFSET")?);
            } else if self.is_any_word(self.token, &["intersect", "except", "minus"]) {
                return Err(self.unsupported("this set operation is", "; use a SEMI or ANTI join"));
            } else {
                return Ok(());
            }
        }
    }

    fn order_by(&mut self) -> Result<OrderBy> {
        let expr = self.expr()?;
        let descending = self.eat_one_of(&[("DESC", true), ("ASC", false)]).unwrap_or(false);
        let nulls_first = self.eat_one_of(&[("NULLS FIRST", true), ("NULLS LAST", false)]).unwrap_or(!descending);
        Ok(OrderBy { expr, descending, nulls_first })
    }

    fn limit(&mut self, offset_word: &str) -> Result<Limit> {
        let first = self.unsigned()?;
        Ok(match self.after_comma(Self::unsigned)? {
            Some(count) => Limit { count, offset: first },
            None => Limit { count: first, offset: self.after(offset_word, Self::unsigned)?.unwrap_or(0) },
        })
    }

    fn select_items(&mut self, select: &mut Select) -> Result<()> {
        self.expect("SELECT")?;
        select.skips_tsma = has_hint(&self.sql[self.taken_end..self.token.span.start], "skip_tsma");
        select.distinct = self.eat_one_of(&[("DISTINCT", true), ("ALL", false)]).unwrap_or(false);
        select.tags = self.is_at_tags_mode() && self.eat("TAGS");
        select.items = self.list(Self::select_item)?;
        if select.items.len() > limits::COLUMNS_MAX {
            return Err(self.too_complex(limits::COLUMNS_MAX, "select items"));
        }
        Ok(())
    }

    /// Tells `SELECT TAGS x` from a column that is called `tags`.
    fn is_at_tags_mode(&self) -> bool {
        let next = self.peek();
        let after = lexer::token_at(self.sql, next.span.end);
        self.is_at("tags")
            && match next.kind {
                Kind::Symbol(b'*') => after.kind == Kind::Symbol(b',') || self.is_word(after, "from"),
                Kind::Symbol(symbol) => symbol == b'(',
                Kind::Arrow | Kind::End => false,
                _ => !self.is_any_word(next, &["from", "as", "is"]),
            }
    }

    fn select_item(&mut self) -> Result<SelectItem> {
        let (expr, alias) = (self.expr()?, self.alias()?);
        let name = match (&alias, &expr.kind) {
            (Some(alias), _) => alias.clone(),
            (None, ExprKind::Column(column)) => column.name.clone(),
            (None, _) => result_name(expr.span.text(self.sql)),
        };
        Ok(SelectItem { expr, alias, name })
    }

    pub(super) fn alias(&mut self) -> Result<Option<String>> {
        let is_bare = self.is_name(self.token) && !self.is_any_word(self.token, &CLAUSE_WORDS);
        if is_bare || self.eat("AS") { Ok(Some(self.name()?.text)) } else { Ok(None) }
    }

    fn joins(&mut self) -> Result<Source> {
        let start = self.token.span;
        let mut left = self.source()?;
        while let Some(kind) = self.join_kind()? {
            let right = self.source()?;
            left = self.join(kind, left, right, start)?;
        }
        Ok(left)
    }

    fn join(&mut self, kind: JoinKind, left: Source, right: Source, start: Span) -> Result<Source> {
        fn tables(source: &Source) -> usize {
            if let Source::Join(join) = source { tables(&join.left) + tables(&join.right) } else { 1 }
        }
        if tables(&left) + tables(&right) > JOINED_TABLES_MAX {
            return Err(self.too_complex(JOINED_TABLES_MAX, "tables in a join"));
        }
        let on = self.after("ON", Self::expr)?;
        let window_offset = self.after("WINDOW_OFFSET", |parser| parser.parenthesised(Self::pair))?;
        let jlimit = self.after("JLIMIT", Self::unsigned)?;
        Ok(Source::Join(Box::new(Join { kind, left, right, on, window_offset, jlimit, span: self.since(start) })))
    }

    fn pair(&mut self) -> Result<(Expr, Expr)> {
        let first = self.expr()?;
        self.expect_symbol(b',')?;
        Ok((first, self.expr()?))
    }

    fn join_kind(&mut self) -> Result<Option<JoinKind>> {
        if self.eat_symbol(b',') || self.eat("JOIN") {
            return Ok(Some(JoinKind::Inner));
        }
        let kind = if let Some(side) = self.eat_one_of(&[("LEFT", Side::Left), ("RIGHT", Side::Right)]) {
            use JoinKind::{Anti, Asof, Outer, Semi, Window};
            let kinds = [
                ("OUTER", Outer(side)),
                ("SEMI", Semi(side)),
                ("ANTI", Anti(side)),
                ("ASOF", Asof(side)),
                ("WINDOW", Window(side)),
            ];
            self.eat_one_of(&kinds).or(Some(Outer(side)))
        } else {
            use JoinKind::{Full, Inner};
            self.eat_one_of(&[("INNER", Inner), ("CROSS", Inner), ("FULL OUTER", Full), ("FULL", Full)])
        };
        kind.map(|kind| self.expect("JOIN").map(|()| kind)).transpose()
    }

    fn source(&mut self) -> Result<Source> {
        if !self.is_at_symbol(b'(') {
            Ok(Source::Table { name: self.table_name()?, alias: self.alias()? })
        } else if self.is_at_query() {
            Ok(Source::Subquery { query: Box::new(self.parenthesised(Self::query)?), alias: self.alias()? })
        } else {
            self.nested(|parser| parser.parenthesised(Self::joins))
        }
    }

    fn clauses(&mut self, select: &mut Select) -> Result<()> {
        select.filter = self.after("WHERE", Self::expr)?;
        select.partition_by = self.after("PARTITION", Self::partition_keys)?.unwrap_or_default();
        loop {
            let start = self.token.span;
            let is_repeated = if self.eat("RANGE") {
                select.range.replace(self.parenthesised(Self::range)?).is_some()
            } else if self.eat("EVERY") {
                select.every.replace(self.parenthesised(Self::expr)?).is_some()
            } else if self.eat("FILL") {
                select.fill.replace(self.fill(start)?).is_some()
            } else if let Some(window) = self.window()? {
                select.window.replace(window).is_some()
            } else {
                break;
            };
            if is_repeated {
                return Err(start.locate(self.sql, error!(SYNTAX, "a SELECT takes one such clause; use a subquery")));
            }
        }
        select.group_by = self.after("GROUP", Self::keys)?.unwrap_or_default();
        select.having = self.after("HAVING", Self::expr)?;
        Ok(())
    }

    pub(super) fn keys(&mut self) -> Result<Vec<Expr>> {
        self.expect("BY")?;
        self.exprs()
    }

    fn range(&mut self) -> Result<InterpRange> {
        let (start, second, third) = (self.expr()?, self.after_comma(Self::expr)?, self.after_comma(Self::expr)?);
        Ok(match (second, third) {
            (radius @ Some(Expr { kind: ExprKind::Literal(Literal::Duration(_)), .. }), None) => {
                InterpRange { start, end: None, radius }
            }
            (end, radius) => InterpRange { start, end, radius },
        })
    }

    fn fill(&mut self, start: Span) -> Result<Fill> {
        let (mode, values) = self.parenthesised(|parser| match parser.eat_one_of(&FILL_MODES) {
            Some(mode) => Ok((mode, parser.after_comma(Self::exprs)?.unwrap_or_default())),
            None => Err(parser.expected_one_of("a mode of FILL", &FILL_MODES.map(|(name, _)| name))),
        })?;
        Ok(Fill { mode, values, span: self.since(start) })
    }

    fn window(&mut self) -> Result<Option<Window>> {
        let start = self.token.span;
        Ok(Some(if self.eat("INTERVAL") {
            let offset = |parser: &mut Self| {
                if parser.eat("AUTO") { Ok(IntervalOffset::Auto) } else { parser.expr().map(IntervalOffset::Given) }
            };
            let (length, offset) = self.parenthesised(|parser| Ok((parser.expr()?, parser.after_comma(offset)?)))?;
            Window::Interval(Interval { length, offset, sliding: self.clause_argument("SLIDING")? })
        } else if self.eat("SESSION") {
            let (column, gap) = self.parenthesised(Self::pair)?;
            Window::Session { column, gap }
        } else if let Some(state) = self.clause_argument("STATE_WINDOW")? {
            Window::State { state, true_for: self.clause_argument("TRUE_FOR")? }
        } else if self.eat("EVENT_WINDOW") {
            let start = self.expect("START WITH").and_then(|()| self.expr())?;
            let end = self.expect("END WITH").and_then(|()| self.expr())?;
            Window::Event { start, end, true_for: self.clause_argument("TRUE_FOR")? }
        } else if self.eat("COUNT_WINDOW") {
            let (rows, step, columns) = self.parenthesised(|parser| {
                let rows = parser.unsigned()?;
                let has_step = parser.peek().kind == Kind::Integer;
                let step = if has_step { parser.after_comma(Self::unsigned)? } else { None };
                Ok((rows, step, parser.after_comma(Self::exprs)?.unwrap_or_default()))
            })?;
            Window::Count { rows, step, columns, span: self.since(start) }
        } else {
            return Ok(None);
        }))
    }

    fn clause_argument(&mut self, word: &str) -> Result<Option<Expr>> {
        self.after(word, |parser| parser.parenthesised(Self::expr))
    }
}

/// The text as written, in lower case outside quotes.
pub fn result_name(text: &str) -> String {
    let mut name = text[..text.floor_char_boundary(RESULT_NAME_BYTES_MAX)].to_owned();
    let mut token = lexer::token_at(text, 0);
    while token.span.start < name.len() {
        if !matches!(token.kind, Kind::PlainString | Kind::EscapedString | Kind::QuotedName) {
            let end = token.span.end.min(name.len());
            name[token.span.start..end].make_ascii_lowercase();
        }
        token = lexer::token_at(text, token.span.end);
    }
    name
}

/// Whether the blanks and comments after SELECT give the hint.
fn has_hint(gap: &str, hint: &str) -> bool {
    let lists = gap.split("/*+").skip(1).filter_map(|rest| Some(rest.split_once("*/")?.0));
    let mut words = lists.flat_map(|list| list.split(|it: char| !it.is_alphanumeric() && it != '_'));
    words.any(|word| word.eq_ignore_ascii_case(hint))
}
