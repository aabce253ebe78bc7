//! Scalar expressions over the columns of a batch.
//!
//! Invariant: the [`Binder`] makes every conversion explicit, so each operator meets exactly the types that it expects
//! and evaluation needs nothing but the batch. Logic is three-valued.

mod arithmetic;
mod bind;
mod cast;
mod coerce;
pub mod decimal;
mod evaluate;
mod functions;
pub mod json;
mod lanes;
mod operand;
mod pattern;
mod prune;
#[cfg(test)]
mod tests;
pub mod text;

pub use bind::{Binder, Resolve};
pub use coerce::common_type;
pub use functions::{check_argument_count, is_scalar_function, scalar_function_names};
pub use lanes::{LaneRanges, hash_keys, hash_text};
pub use prune::TagColumn;
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::{Batch, DataType, Result, Value};

pub use crate::ast::{ArithmeticOp, CompareOp};
use crate::time::{Calendar, Duration};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
#[rkyv(serialize_bounds(__S: rkyv::ser::Writer + rkyv::ser::Allocator, __S::Error: rkyv::rancor::Source))]
#[rkyv(deserialize_bounds(__D::Error: rkyv::rancor::Source))]
#[rkyv(bytecheck(bounds(__C: rkyv::validation::ArchiveContext, __C::Error: rkyv::rancor::Source)))]
pub struct Expr {
    pub op: Op,
    #[rkyv(omit_bounds)]
    pub args: Vec<Expr>,
    pub data_type: DataType,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Op {
    /// A position in the batch.
    Column(u32),
    Constant(Value),
    /// To the expression's type, by the rules of CAST.
    Cast(Box<Calendar>),
    Negate,
    /// Both operands are DOUBLE, or DECIMAL, or held as signed integers.
    Arithmetic(ArithmeticOp),
    /// A timestamp moved by months or years.
    AddMonths(Duration, Box<Calendar>),
    /// The operands share a physical type. If one is a constant, it is the second.
    Compare(CompareOp),
    And,
    Or,
    Not,
    IsNull,
    /// The values ascend and are distinct. A NULL, which comes first, makes every miss unknown.
    In(Vec<Value>),
    /// Each condition followed by its result, and last the result for when none holds.
    Case,
    Coalesce,
    Call(Box<Function>),
    /// Whether the first operand, a time, lies in the range of the lane whose keys are the others.
    InLane(LaneRanges),
}

/// An entry of the function registry, and the calendar in which it works.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Function {
    pub name: String,
    pub calendar: Calendar,
}

impl Expr {
    pub fn column(position: usize, data_type: DataType) -> Self {
        Self::new(Op::Column(position as u32), Vec::new(), data_type)
    }

    /// The value must be NULL or of the type's physical form.
    pub fn constant(value: Value, data_type: DataType) -> Self {
        Self::new(Op::Constant(value), Vec::new(), data_type)
    }

    /// The conjunction of BOOL conditions; `None` if there are none.
    pub fn all(conditions: impl IntoIterator<Item = Expr>) -> Option<Self> {
        let mut terms: Vec<_> = conditions.into_iter().flat_map(Self::conjuncts).collect();
        if terms.len() > 1 { Some(Self::new(Op::And, terms, DataType::Bool)) } else { terms.pop() }
    }

    fn new(op: Op, args: Vec<Expr>, data_type: DataType) -> Self {
        Self { op, args, data_type }
    }

    fn null(data_type: DataType) -> Self {
        Self::constant(Value::Null, data_type)
    }

    fn boolean(value: bool) -> Self {
        Self::constant(Value::Bool(value), DataType::Bool)
    }

    fn big_int(value: i64) -> Self {
        Self::constant(Value::Int(value), DataType::BigInt)
    }

    fn string(text: &str) -> Self {
        Self::constant(text.into(), DataType::VarChar(text.len() as u32))
    }

    /// An expression that sorts as this one should: JSON values by kind and then by value, not by their text.
    pub fn for_ordering(self) -> Self {
        if self.data_type == DataType::Json { functions::json_order(self) } else { self }
    }

    pub fn as_column(&self) -> Option<usize> {
        if let Op::Column(position) = self.op { Some(position as usize) } else { None }
    }

    pub fn as_constant(&self) -> Option<&Value> {
        if let Op::Constant(value) = &self.op { Some(value) } else { None }
    }

    pub fn as_call(&self) -> Option<(&str, &[Expr])> {
        if let Op::Call(function) = &self.op { Some((&function.name, &self.args)) } else { None }
    }

    /// The conditions that must all hold for this one to.
    pub fn conjuncts(self) -> Vec<Expr> {
        if self.op == Op::And { self.args.into_iter().flat_map(Self::conjuncts).collect() } else { vec![self] }
    }

    /// The positions that it reads, ascending and distinct.
    pub fn columns(&self) -> Vec<usize> {
        let mut positions: Vec<_> = self.nodes().filter_map(Self::as_column).collect();
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// This node and all below it.
    pub fn nodes(&self) -> impl Iterator<Item = &Expr> {
        let mut pending = vec![self];
        std::iter::from_fn(move || pending.pop().inspect(|node| pending.extend(&node.args)))
    }

    /// Whether equal rows may get different values.
    pub fn is_volatile(&self) -> bool {
        self.nodes().any(Self::is_random)
    }

    fn is_random(&self) -> bool {
        matches!(self.as_call(), Some(("rand", _)))
    }

    pub fn map_columns(mut self, map: &mut impl FnMut(usize) -> usize) -> Self {
        let mut pending = vec![&mut self];
        while let Some(node) = pending.pop() {
            if let Op::Column(position) = &mut node.op {
                *position = map(*position as usize) as u32;
            }
            pending.extend(&mut node.args);
        }
        self
    }

    fn folded(mut self) -> Result<Self> {
        self.fold().map(|()| self)
    }

    /// Simplifies this node, given that its operands are simplified.
    fn fold(&mut self) -> Result<()> {
        let is_constant = |expr: &Expr| expr.as_constant().is_some();
        match self.op {
            Op::Column(_) | Op::Constant(_) => {}
            _ if self.args.iter().all(is_constant) && !self.is_random() => {
                let value = self.evaluate(&Batch::new(Vec::new(), 1))?.value(0);
                *self = Self::constant(value, self.data_type);
            }
            Op::Compare(op) if is_constant(&self.args[0]) => {
                self.op = Op::Compare(op.mirrored());
                self.args.swap(0, 1);
            }
            Op::And | Op::Or => {
                let decisive = self.op == Op::Or;
                self.args.retain(|term| term.as_constant() != Some(&Value::Bool(!decisive)));
                if self.args.iter().any(|term| term.as_constant() == Some(&Value::Bool(decisive))) {
                    *self = Self::boolean(decisive);
                } else if self.args.len() == 1 {
                    *self = self.args.remove(0);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// As SQL, for EXPLAIN.
    pub fn display(&self, column_name: &dyn Fn(usize) -> String) -> String {
        let mut args = Vec::new();
        for arg in &self.args {
            let is_infix = matches!(arg.op, Op::Arithmetic(_) | Op::And | Op::Or)
                || (matches!(arg.op, Op::Compare(_)) && !matches!(self.op, Op::And | Op::Or | Op::Case));
            let text = arg.display(column_name);
            args.push(if is_infix { format!("({text})") } else { text });
        }
        self.display_node(&args, column_name)
    }

    fn display_node(&self, args: &[String], column_name: &dyn Fn(usize) -> String) -> String {
        match &self.op {
            Op::Column(position) => column_name(*position as usize),
            Op::Constant(value) => text::literal(value, self.data_type),
            Op::Cast(_) => format!("CAST({} AS {})", args[0], self.data_type),
            Op::Negate => format!("-{}", args[0]),
            Op::Arithmetic(op) => args.join(&format!(" {} ", op.symbol())),
            Op::AddMonths(duration, _) => format!("({} + {duration})", args[0]),
            Op::Compare(op) => args.join(&format!(" {} ", op.symbol())),
            Op::And => args.join(" AND "),
            Op::Or => args.join(" OR "),
            Op::Not => format!("NOT {}", args[0]),
            Op::IsNull => format!("{} IS NULL", args[0]),
            Op::In(values) => {
                let values: Vec<_> = values.iter().map(|value| text::literal(value, self.args[0].data_type)).collect();
                format!("{} IN ({})", args[0], values.join(", "))
            }
            Op::Case => {
                let branches = args.chunks_exact(2).map(|pair| format!("WHEN {} THEN {} ", pair[0], pair[1]));
                format!("CASE {}ELSE {} END", branches.collect::<String>(), args[args.len() - 1])
            }
            Op::InLane(_) => format!("in_lane({})", args.join(", ")),
            Op::Coalesce => format!("coalesce({})", args.join(", ")),
            Op::Call(function) if !function.name.contains(char::is_lowercase) => {
                args.join(&format!(" {} ", function.name))
            }
            Op::Call(function) => format!("{}({})", function.name.to_lowercase(), args.join(", ")),
        }
    }
}
