//! Expressions, by precedence climbing.

use tidemill_core::{Result, error, limits};

use super::lexer::{self, Kind};
use super::{HEIGHT_MAX, Parser};
use crate::ast::{ArithmeticOp, Call, Case, ColumnRef, CompareOp, Expr, ExprKind, Literal, PatternOp, Span};
use crate::time::Duration;

/// How tightly an operator binds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Loosest,
    Or,
    And,
    Not,
    Predicate,
    Bitwise,
    Sum,
    Product,
    Sign,
    JsonKey,
}

#[derive(Clone, Copy)]
enum Infix {
    Or,
    And,
    Predicate,
    Arithmetic(ArithmeticOp),
    JsonKey,
}

const PREDICATE_WORDS: [&str; 9] = ["is", "not", "between", "in", "like", "match", "nmatch", "regexp", "contains"];

impl Parser<'_> {
    pub fn expr(&mut self) -> Result<Expr> {
        self.tighter_than(Level::Loosest)
    }

    pub(super) fn exprs(&mut self) -> Result<Vec<Expr>> {
        self.list(Self::expr)
    }

    fn tighter_than(&mut self, outer: Level) -> Result<Expr> {
        let tallest_sibling = std::mem::take(&mut self.height);
        let expr = self.nested(|parser| {
            let mut left = parser.prefixed()?;
            let mut follows_predicate = false;
            while let Some((infix, level)) = parser.infix().filter(|&(_, level)| level > outer) {
                if std::mem::replace(&mut follows_predicate, level == Level::Predicate) && level == Level::Predicate {
                    return Err(parser.expected("AND or OR between two comparisons"));
                }
                left = parser.extend(left, infix, level)?;
            }
            Ok(left)
        });
        self.height = self.height.max(tallest_sibling);
        expr
    }

    /// A node over the operands just parsed, which ends with the last token taken.
    fn node(&mut self, kind: ExprKind, first: Span) -> Result<Expr> {
        self.height += 1;
        if self.height > HEIGHT_MAX {
            return Err(self.too_complex(HEIGHT_MAX, "operators in one chain (parentheses can balance it)"));
        }
        self.count_node().map(|()| Expr { kind, span: self.since(first) })
    }

    fn infix(&self) -> Option<(Infix, Level)> {
        let arithmetic = |op, level| Some((Infix::Arithmetic(op), level));
        match self.token.kind {
            Kind::Symbol(b'+') => arithmetic(ArithmeticOp::Add, Level::Sum),
            Kind::Symbol(b'-') => arithmetic(ArithmeticOp::Subtract, Level::Sum),
            Kind::Symbol(b'*') => arithmetic(ArithmeticOp::Multiply, Level::Product),
            Kind::Symbol(b'/') => arithmetic(ArithmeticOp::Divide, Level::Product),
            Kind::Symbol(b'%') => arithmetic(ArithmeticOp::Remainder, Level::Product),
            Kind::Symbol(b'&') => arithmetic(ArithmeticOp::BitAnd, Level::Bitwise),
            Kind::Symbol(b'|') => arithmetic(ArithmeticOp::BitOr, Level::Bitwise),
            Kind::Arrow => Some((Infix::JsonKey, Level::JsonKey)),
            _ if self.is_at("or") => Some((Infix::Or, Level::Or)),
            _ if self.is_at("and") => Some((Infix::And, Level::And)),
            kind if comparison(kind).is_some() || self.is_any_word(self.token, &PREDICATE_WORDS) => {
                Some((Infix::Predicate, Level::Predicate))
            }
            _ => None,
        }
    }

    fn extend(&mut self, left: Expr, infix: Infix, level: Level) -> Result<Expr> {
        let first = left.span;
        let kind = match infix {
            Infix::Or => ExprKind::Or(self.chain(left, "OR", level)?),
            Infix::And => ExprKind::And(self.chain(left, "AND", level)?),
            Infix::Predicate => return self.predicate(left),
            Infix::Arithmetic(op) => {
                self.advance();
                ExprKind::Arithmetic(op, left.into(), self.tighter_than(level)?.into())
            }
            Infix::JsonKey => {
                self.advance();
                ExprKind::JsonKey(left.into(), self.string()?.text)
            }
        };
        self.node(kind, first)
    }

    fn chain(&mut self, first: Expr, word: &str, level: Level) -> Result<Vec<Expr>> {
        let mut terms = vec![first];
        while self.eat(word) {
            terms.push(self.tighter_than(level)?);
        }
        Ok(terms)
    }

    fn operand(&mut self) -> Result<Expr> {
        self.tighter_than(Level::Predicate)
    }

    fn predicate(&mut self, left: Expr) -> Result<Expr> {
        let first = left.span;
        if let Some(op) = comparison(self.token.kind) {
            self.advance();
            let kind = ExprKind::Compare(op, left.into(), self.operand()?.into());
            return self.node(kind, first);
        }
        let is_null_test = self.eat("IS");
        let is_negated = self.eat("NOT") != self.is_at("nmatch");
        let kind =
            if is_null_test { self.expect("NULL").map(|()| ExprKind::IsNull(left.into())) } else { self.worded(left) };
        let positive = self.node(kind?, first)?;
        if is_negated { self.node(ExprKind::Not(positive.into()), first) } else { Ok(positive) }
    }

    fn worded(&mut self, left: Expr) -> Result<ExprKind> {
        use PatternOp::{Contains, Like, Match};
        let patterns = [("LIKE", Like), ("MATCH", Match), ("NMATCH", Match), ("REGEXP", Match), ("CONTAINS", Contains)];
        if let Some(op) = self.eat_one_of(&patterns) {
            Ok(ExprKind::Pattern(op, left.into(), self.operand()?.into()))
        } else if self.eat("IN") {
            Ok(ExprKind::In(left.into(), self.parenthesised(Self::exprs)?))
        } else if self.eat("BETWEEN") {
            let lower = self.operand()?;
            self.expect("AND")?;
            Ok(ExprKind::Between(Box::new([left, lower, self.operand()?])))
        } else {
            Err(self.expected("IN, BETWEEN, LIKE or REGEXP"))
        }
    }

    fn prefixed(&mut self) -> Result<Expr> {
        let first = self.token.span;
        let kind = if let Some(literal) = self.literal()? {
            Ok(ExprKind::Literal(literal))
        } else if self.is_at_symbol(b'(') || self.is_at_symbol(b'+') {
            let inner =
                if self.eat_symbol(b'+') { self.tighter_than(Level::Sign) } else { self.parenthesised(Self::expr) };
            return inner.map(|inner| Expr { span: self.since(first), ..inner });
        } else if self.eat_symbol(b'-') {
            self.tighter_than(Level::Sign).map(|operand| ExprKind::Negate(operand.into()))
        } else if self.eat("NOT") {
            self.tighter_than(Level::Not).map(|operand| ExprKind::Not(operand.into()))
        } else if self.eat("CASE") {
            self.case()
        } else if self.token.kind == Kind::Word && self.peek().kind == Kind::Symbol(b'(') && self.is_name(self.token) {
            self.call()
        } else {
            self.reference()
        };
        self.node(kind?, first)
    }

    /// Takes a literal, with its sign, if one comes next.
    pub(super) fn literal(&mut self) -> Result<Option<Literal>> {
        let is_number = |kind| matches!(kind, Kind::Integer | Kind::Number | Kind::Suffixed);
        let is_negative = self.is_at_symbol(b'-') && is_number(self.peek().kind) && self.eat_symbol(b'-');
        if is_number(self.token.kind) {
            return self.number(is_negative).map(Some);
        }
        if self.is_at("timestamp") && matches!(self.peek().kind, Kind::PlainString | Kind::EscapedString) {
            self.advance();
            return Ok(Some(Literal::Timestamp(self.string()?.text)));
        }
        if self.is_at_string() {
            return Ok(Some(Literal::String(self.string()?.text)));
        }
        let word = self.eat_one_of(&[("NULL", None), ("TRUE", Some(true)), ("FALSE", Some(false))]);
        Ok(word.map(|value| value.map_or(Literal::Null, Literal::Bool)))
    }

    fn number(&mut self, is_negative: bool) -> Result<Literal> {
        let text = self.token.text(self.sql);
        let magnitude = text.parse::<u64>().ok().or_else(|| lexer::radix_integer(text)).map(i128::from);
        let integer = magnitude.map(|magnitude| if is_negative { -magnitude } else { magnitude });
        let literal = match (integer.filter(|&integer| integer >= i128::from(i64::MIN)), self.token.kind) {
            (Some(integer), _) => Literal::Integer(integer),
            (_, Kind::Suffixed) => match Duration::parse(text) {
                Some(duration) => Literal::Duration(if is_negative { duration.negated() } else { duration }),
                None => return Err(self.expected("a number, or a duration in one of the units b u a s m h d w n y")),
            },
            _ => Literal::Number(if is_negative { format!("-{text}") } else { text.to_owned() }),
        };
        self.advance();
        Ok(literal)
    }

    /// A column, a star, or a function that needs no parentheses.
    fn reference(&mut self) -> Result<ExprKind> {
        if self.eat_symbol(b'*') {
            return Ok(ExprKind::Star(None));
        }
        if self.is_at("select") {
            return Err(self.unsupported("a subquery outside FROM is", "; join it instead"));
        }
        if !self.is_name(self.token) {
            return Err(self.expected("an expression"));
        }
        if self.is_any_word(self.token, &["now", "today"]) && self.peek().kind != Kind::Symbol(b'.') {
            return Ok(ExprKind::Call(Box::new(Call { name: self.name()?.text, args: Vec::new(), distinct: false })));
        }
        let mut column = ColumnRef { database: None, table: None, name: self.name()?.text };
        while column.database.is_none() && self.eat_symbol(b'.') {
            if self.eat_symbol(b'*') {
                return Ok(ExprKind::Star(Some(column.name)));
            }
            column = ColumnRef { database: column.table, table: Some(column.name), name: self.name_or_keyword()?.text };
        }
        Ok(ExprKind::Column(Box::new(column)))
    }

    fn case(&mut self) -> Result<ExprKind> {
        let mut case = Box::new(Case { operand: None, branches: Vec::new(), otherwise: None });
        if !self.is_at("when") {
            case.operand = Some(self.expr()?);
        }
        while case.branches.is_empty() || self.is_at("when") {
            self.expect("WHEN")?;
            let condition = self.expr()?;
            self.expect("THEN")?;
            case.branches.push((condition, self.expr()?));
        }
        case.otherwise = self.after("ELSE", Self::expr)?;
        self.expect("END").map(|()| ExprKind::Case(case))
    }

    fn call(&mut self) -> Result<ExprKind> {
        let mut call = Box::new(Call { name: self.name()?.text, args: Vec::new(), distinct: false });
        self.advance();
        if self.is_at("distinct") && call.name != "count" {
            let name = call.name.to_uppercase();
            return Err(
                self.here(error!(SYNTAX, "only COUNT takes DISTINCT; give {name} a subquery with SELECT DISTINCT"))
            );
        }
        call.distinct = self.eat("DISTINCT");
        call.args = match call.name.as_str() {
            "cast" => return self.cast(),
            "tbname" if self.eat_symbol(b')') => return Ok(Expr::column("tbname").kind),
            _ if self.is_at_symbol(b')') => Ok(Vec::new()),
            "trim" => self.trim_arguments(&mut call.name),
            "position" => self.worded_arguments(&["IN"]),
            "substr" | "substring" => self.worded_arguments(&["FROM", "FOR"]),
            _ => self.list(Self::argument),
        }?;
        self.expect_symbol(b')')?;
        if self.is_at("over") && self.peek().kind == Kind::Symbol(b'(') {
            return Err(self.unsupported("OVER is", "; use a window clause or a series function such as CSUM"));
        }
        Ok(ExprKind::Call(call))
    }

    fn argument(&mut self) -> Result<Expr> {
        let expr = self.expr()?;
        let first = expr.span;
        match self.alias()? {
            Some(alias) => self.node(ExprKind::Aliased(expr.into(), alias), first),
            None => Ok(expr),
        }
    }

    /// Arguments that are separated by these words, or else by commas.
    fn worded_arguments(&mut self, separators: &[&str]) -> Result<Vec<Expr>> {
        let mut args = vec![self.operand()?];
        while separators.get(args.len() - 1).is_some_and(|word| self.eat(word)) || self.eat_symbol(b',') {
            args.push(self.operand()?);
        }
        Ok(args)
    }

    /// `[LEADING | TRAILING | BOTH] [unwanted] FROM text`, which renames the call after the side that it trims.
    fn trim_arguments(&mut self, name: &mut String) -> Result<Vec<Expr>> {
        let side = self.eat_one_of(&[("LEADING", "ltrim"), ("TRAILING", "rtrim"), ("BOTH", "trim")]);
        side.unwrap_or("trim").clone_into(name);
        let mut args = if self.is_at("from") { Vec::new() } else { self.exprs()? };
        if self.eat("FROM") {
            args.insert(0, self.expr()?);
        }
        Ok(args)
    }

    fn cast(&mut self) -> Result<ExprKind> {
        let operand = self.expr()?;
        self.expect("AS")?;
        let data_type = self.data_type(Some(limits::COLUMN_LENGTH_MAX))?;
        self.expect_symbol(b')').map(|()| ExprKind::Cast(operand.into(), data_type))
    }
}

fn comparison(kind: Kind) -> Option<CompareOp> {
    match kind {
        Kind::Symbol(b'=') => Some(CompareOp::Equal),
        Kind::Symbol(b'<') => Some(CompareOp::Less),
        Kind::Symbol(b'>') => Some(CompareOp::Greater),
        Kind::NotEqual => Some(CompareOp::NotEqual),
        Kind::LessOrEqual => Some(CompareOp::LessOrEqual),
        Kind::GreaterOrEqual => Some(CompareOp::GreaterOrEqual),
        _ => None,
    }
}
