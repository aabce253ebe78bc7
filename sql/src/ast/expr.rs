//! Scalar expressions and calls.

use tidemill_core::DataType;

use super::Span;
use crate::time::Duration;

/// Parentheses leave no node; they only widen the span.
#[derive(Debug, Clone, PartialEq)]
pub struct Expr {
    pub kind: ExprKind,
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ExprKind {
    Literal(Literal),
    /// Also a pseudo-column such as `tbname` or `_wstart`.
    Column(Box<ColumnRef>),
    /// `*` or `table.*`, as a select item or as an argument.
    Star(Option<String>),
    /// Any function. `NOW`, `TODAY` and the keyword forms of TRIM, SUBSTRING and POSITION become plain calls.
    Call(Box<Call>),
    Cast(Box<Expr>, DataType),
    Negate(Box<Expr>),
    Arithmetic(ArithmeticOp, Box<Expr>, Box<Expr>),
    Compare(CompareOp, Box<Expr>, Box<Expr>),
    /// Two or more terms. A chain is one node, however long.
    And(Vec<Expr>),
    Or(Vec<Expr>),
    /// Also wraps the negated predicates: IS NOT NULL, NOT IN, NOT BETWEEN, NOT LIKE, NMATCH and NOT REGEXP.
    Not(Box<Expr>),
    IsNull(Box<Expr>),
    /// The value, then the lower and upper bound.
    Between(Box<[Expr; 3]>),
    In(Box<Expr>, Vec<Expr>),
    /// The value, then the pattern or key.
    Pattern(PatternOp, Box<Expr>, Box<Expr>),
    /// `tag->'key'`.
    JsonKey(Box<Expr>, String),
    Case(Box<Case>),
    /// `expr AS alias` as an argument, which only COLS accepts.
    Aliased(Box<Expr>, String),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Literal {
    Null,
    Bool(bool),
    /// With its sign. It fits a BIGINT or a BIGINT UNSIGNED.
    Integer(i128),
    /// Any other number, as written, so that a DECIMAL can take it exactly.
    Number(String),
    String(String),
    /// `TIMESTAMP '...'`.
    Timestamp(String),
    /// With its sign.
    Duration(Duration),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ColumnRef {
    pub database: Option<String>,
    pub table: Option<String>,
    pub name: String,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Call {
    /// In lower case.
    pub name: String,
    pub args: Vec<Expr>,
    /// Only in `COUNT(DISTINCT x)`.
    pub distinct: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Case {
    pub operand: Option<Expr>,
    /// Each WHEN with its THEN.
    pub branches: Vec<(Expr, Expr)>,
    pub otherwise: Option<Expr>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum ArithmeticOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    BitAnd,
    BitOr,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum CompareOp {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PatternOp {
    Like,
    /// MATCH and REGEXP.
    Match,
    Contains,
}

impl ArithmeticOp {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Remainder => "%",
            Self::BitAnd => "&",
            Self::BitOr => "|",
        }
    }
}

impl CompareOp {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::NotEqual => "<>",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
        }
    }

    /// The operator that gives the same answer with its operands exchanged.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            symmetric => symmetric,
        }
    }

    /// The operator that gives the opposite answer.
    pub fn negated(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
        }
    }

    /// Whether it holds for operands that compare so.
    #[inline]
    pub fn accepts(self, order: std::cmp::Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }
}

impl Expr {
    /// An unqualified column that no statement wrote.
    pub fn column(name: impl Into<String>) -> Self {
        let column = ColumnRef { database: None, table: None, name: name.into() };
        Self { kind: ExprKind::Column(Box::new(column)), span: Span::default() }
    }

    pub fn call(name: impl Into<String>, args: Vec<Expr>, span: Span) -> Self {
        Self { kind: ExprKind::Call(Box::new(Call { name: name.into(), args, distinct: false })), span }
    }

    /// The direct operands, in the order written.
    pub fn children(&self) -> Vec<&Expr> {
        use ExprKind::*;
        match &self.kind {
            Literal(_) | Column(_) | Star(_) => Vec::new(),
            Call(call) => call.args.iter().collect(),
            Cast(only, _) | Negate(only) | Not(only) | IsNull(only) | JsonKey(only, _) | Aliased(only, _) => vec![only],
            Arithmetic(_, left, right) | Compare(_, left, right) | Pattern(_, left, right) => vec![left, right],
            And(terms) | Or(terms) => terms.iter().collect(),
            Between(operands) => operands.iter().collect(),
            In(value, list) => std::iter::once(&**value).chain(list).collect(),
            Case(case) => {
                let branches = case.branches.iter().flat_map(|(when, then)| [when, then]);
                case.operand.iter().chain(branches).chain(&case.otherwise).collect()
            }
        }
    }

    /// Whether this node or any below it passes the test.
    pub fn any(&self, test: &mut impl FnMut(&Expr) -> bool) -> bool {
        test(self) || self.children().into_iter().any(|child| child.any(test))
    }
}
