//! The registry of scalar functions. A function is one [`Scalar`]: its parameters, its result and its kernel.
//!
//! Invariant: a kernel's arguments have been converted as its parameters say, and unless it says otherwise a NULL
//! argument gives NULL.

mod conditional;
mod encoding;
mod geometry;
mod json;
mod math;
mod strings;
mod system;
mod time;
mod time_format;

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use ahash::AHashMap;
pub(super) use json::{CONTAINS, JSON_AS, JSON_KEY, json_as, json_order};
pub(super) use strings::{LIKE, MATCH};
use tidemill_core::{Column, DataType, Physical, Result, Value, bail, error};
pub(super) use time::{TRUNCATE_MONTHS, to_time};

use super::coerce::{is_number_like, text_length};
use super::operand::{Operand, Operands};
use super::{Binder, Expr, Function, Op};
use crate::time::Calendar;
use crate::{ast, names};

struct Scalar {
    name: &'static str,
    params: &'static [Param],
    /// How many arguments a call must give.
    required: usize,
    /// Whether the last parameter may be given any number of times.
    repeats: bool,
    body: Body,
}

enum Body {
    Kernel(Returns, fn(&Call) -> Result<Column>),
    /// Stands for another expression.
    Rewrite(fn(&Binder, Vec<Expr>) -> Result<Expr>),
}

/// What a parameter takes, and the form in which the kernel gets it.
#[derive(Clone, Copy)]
enum Param {
    Any,
    /// A number, in its own type.
    Number,
    /// A number, held as a double.
    Double,
    /// A number, held as a signed integer.
    Integer,
    /// VARCHAR or NCHAR.
    Text,
    /// A string of any type, or any other value as its text.
    Bytes,
    /// A TIMESTAMP, from ticks or text too.
    Time,
    Geometry,
    Json,
}

#[derive(Clone, Copy)]
enum Returns {
    Type(DataType),
    /// The first argument's type.
    Same,
    Computed(fn(&[Expr]) -> DataType),
}

/// What a kernel works on.
struct Call<'a> {
    args: Operands<'a>,
    calendar: &'a Calendar,
    result: DataType,
}

impl<'a> std::ops::Deref for Call<'a> {
    type Target = Operands<'a>;

    fn deref(&self) -> &Self::Target {
        &self.args
    }
}

impl Call<'_> {
    /// An integer argument that the call may have left out.
    fn integer_or(&self, position: usize, row: usize, default: i64) -> i64 {
        self.all.get(position).map_or(default, |arg| arg.get(row))
    }

    /// For a constant argument, `prepare` runs once and at once; for any other, once a row.
    fn prepared<T>(&self, position: usize, prepare: fn(&[u8]) -> Result<T>) -> Result<Prepared<'_, T>> {
        let arg = &self[position];
        let last = (arg.is_constant && arg.is_valid(0)).then(|| prepare(arg.bytes(0))).transpose()?;
        Ok(Prepared { arg, prepare, last })
    }
}

/// A string argument in a form that is costly to make, such as a compiled pattern.
struct Prepared<'a, T> {
    arg: &'a Operand<'a>,
    prepare: fn(&[u8]) -> Result<T>,
    last: Option<T>,
}

impl<T> Prepared<'_, T> {
    fn get(&mut self, row: usize) -> Result<&mut T> {
        let prepared = match self.last.take() {
            Some(prepared) if self.arg.is_constant => prepared,
            _ => (self.prepare)(self.arg.bytes(row))?,
        };
        Ok(self.last.insert(prepared))
    }
}

const BOOL: Returns = Returns::Type(DataType::Bool);
const BIGINT: Returns = Returns::Type(DataType::BigInt);
const DOUBLE: Returns = Returns::Type(DataType::Double);
const TIMESTAMP: Returns = Returns::Type(DataType::Timestamp);

const fn varchar(length: u32) -> Returns {
    Returns::Type(DataType::VarChar(length))
}

const fn kernel(
    name: &'static str,
    params: &'static [Param],
    returns: Returns,
    kernel: fn(&Call) -> Result<Column>,
) -> Scalar {
    Scalar { name, params, required: params.len(), repeats: false, body: Body::Kernel(returns, kernel) }
}

const fn rewrite(name: &'static str, params: &'static [Param], to: fn(&Binder, Vec<Expr>) -> Result<Expr>) -> Scalar {
    Scalar { name, params, required: params.len(), repeats: false, body: Body::Rewrite(to) }
}

impl Scalar {
    /// Lets a call leave out the last parameter.
    const fn optional(self) -> Self {
        Self { required: self.required - 1, ..self }
    }

    const fn repeating(self) -> Self {
        Self { repeats: true, ..self }
    }
}

/// Other names of functions.
const ALIASES: [(&str, &str); 10] = [
    ("ceiling", "ceil"),
    ("character_length", "char_length"),
    ("current_user", "user"),
    ("nvl", "ifnull"),
    ("power", "pow"),
    ("sha", "sha1"),
    ("st_geometryfromtext", "st_geomfromtext"),
    ("st_point", "st_makepoint"),
    ("substring", "substr"),
    ("trunc", "truncate"),
];

static REGISTRY: LazyLock<AHashMap<&str, &Scalar>> = LazyLock::new(|| {
    let families = [
        conditional::FUNCTIONS,
        encoding::FUNCTIONS,
        geometry::FUNCTIONS,
        json::FUNCTIONS,
        math::FUNCTIONS,
        strings::FUNCTIONS,
        system::FUNCTIONS,
        time::FUNCTIONS,
    ];
    let mut all: AHashMap<_, _> = families.into_iter().flatten().map(|scalar| (scalar.name, scalar)).collect();
    all.extend(ALIASES.map(|(alias, name)| (alias, all[name])));
    all
});

pub fn is_scalar_function(name: &str) -> bool {
    REGISTRY.contains_key(name)
}

/// Every name that a statement can call.
pub fn scalar_function_names() -> impl Iterator<Item = &'static str> {
    REGISTRY.keys().copied().filter(|name| !is_internal(name))
}

/// Operators and helpers are entries too, under names that no call can spell, since calls are folded to lower case.
fn is_internal(name: &str) -> bool {
    !name.starts_with(|first: char| first.is_ascii_lowercase())
}

fn find(name: &str) -> Result<&'static Scalar> {
    REGISTRY.get(name).copied().ok_or_else(|| {
        error!(NO_SUCH_FUNCTION, "there is no function `{name}`{}", names::suggestion(name, scalar_function_names()))
    })
}

/// Finds what is wrong with a call before its arguments are bound.
pub(super) fn check_call(call: &ast::Call) -> Result<()> {
    let scalar = find(&call.name)?;
    check_argument_count(call, scalar.required..=if scalar.repeats { usize::MAX } else { scalar.params.len() })
}

/// For a function of any kind. `usize::MAX` is no limit.
pub fn check_argument_count(call: &ast::Call, allowed: RangeInclusive<usize>) -> Result<()> {
    let (given, least, most) = (call.args.len(), *allowed.start(), *allowed.end());
    let (wanted, last) = match most {
        _ if allowed.contains(&given) => return Ok(()),
        usize::MAX => (format!("at least {least}"), least),
        _ if least == most => (least.to_string(), least),
        _ => (format!("{least} to {most}"), most),
    };
    let (name, plural) = (call.name.to_uppercase(), if last == 1 { "" } else { "s" });
    bail!(ARGUMENT_COUNT, "{name} takes {wanted} argument{plural}, not {given}")
}

pub(super) fn bind(binder: &Binder, name: &str, given: Vec<Expr>) -> Result<Expr> {
    let scalar = find(name)?;
    let mut args = Vec::with_capacity(given.len());
    for (position, arg) in given.into_iter().enumerate() {
        let (param, found) = (scalar.params[position.min(scalar.params.len() - 1)], arg.data_type.name());
        args.push(convert(binder, param, arg)?.map_err(|wanted| {
            error!(ARGUMENT_TYPE, "argument {} of {} must be {wanted}, not {found}", position + 1, name.to_uppercase())
        })?);
    }
    let data_type = match scalar.body {
        Body::Rewrite(rewrite) => return rewrite(binder, args),
        Body::Kernel(Returns::Type(data_type), _) => data_type,
        Body::Kernel(Returns::Same, _) => args[0].data_type,
        Body::Kernel(Returns::Computed(compute), _) => compute(&args),
    };
    call(scalar.name, binder.calendar.clone(), args, data_type).folded().and_then(rehearsed)
}

fn call(name: &str, calendar: Calendar, args: Vec<Expr>, data_type: DataType) -> Expr {
    Expr::new(Op::Call(Box::new(Function { name: name.to_owned(), calendar })), args, data_type)
}

/// Runs a call over no rows, which is when kernels check their constant arguments. A bad one then fails even if the
/// table is empty, and the error has a place.
fn rehearsed(expr: Expr) -> Result<Expr> {
    if let Op::Call(function) = &expr.op {
        let operand = |arg: &Expr| match arg.as_constant() {
            Some(value) => Operand::constant(value, arg.data_type),
            None => {
                let column = Cow::Owned(Column::new(arg.data_type.physical()));
                Operand { column, is_constant: false, data_type: arg.data_type }
            }
        };
        evaluate(
            function,
            Operands { all: &expr.args.iter().map(operand).collect::<Vec<_>>(), rows: 0 },
            expr.data_type,
        )?;
    }
    Ok(expr)
}

/// The argument as its parameter wants it, or else what it should have been.
fn convert(binder: &Binder, param: Param, arg: Expr) -> Result<Result<Expr, &'static str>> {
    let own = arg.data_type;
    let (is_null, is_json) = (own == DataType::Null, own == DataType::Json);
    let is_number = is_number_like(own) && !own.is_text();
    let converted = match param {
        Param::Any => arg,
        Param::Number if own.is_numeric() => arg,
        Param::Number if is_number => binder.cast(arg, if is_json { DataType::Double } else { DataType::BigInt })?,
        Param::Double if is_number => binder.widen(arg, DataType::Double)?,
        Param::Integer if is_number => binder.widen(arg, DataType::BigInt)?,
        Param::Number | Param::Double | Param::Integer => return Ok(Err("a number")),
        Param::Text | Param::Bytes if is_json => json_as(arg, DataType::VarChar(0))?,
        Param::Text if own.is_text() => arg,
        Param::Text if is_null => Expr::null(DataType::VarChar(0)),
        Param::Text => return Ok(Err("a string")),
        Param::Bytes if own.physical() == Physical::Bytes => arg,
        Param::Bytes => binder.cast(arg, DataType::VarChar(text_length(own)))?,
        Param::Time if is_number_like(own) && own != DataType::Bool => to_time(binder, arg)?,
        Param::Time => return Ok(Err("a time")),
        Param::Geometry if matches!(own, DataType::Geometry(_)) => arg,
        Param::Geometry if own.is_text() || is_null => binder.cast(arg, geometry::ANY_SHAPE)?,
        Param::Geometry => return Ok(Err("a GEOMETRY")),
        Param::Json if is_json || is_null => binder.cast(arg, DataType::Json)?,
        Param::Json => return Ok(Err("a JSON tag")),
    };
    Ok(Ok(converted))
}

pub(super) fn evaluate(function: &Function, args: Operands, result: DataType) -> Result<Column> {
    match find(&function.name)?.body {
        Body::Kernel(_, kernel) => kernel(&Call { args, calendar: &function.calendar, result }),
        Body::Rewrite(_) => bail!(INTERNAL, "`{}` was not rewritten when it was bound", function.name),
    }
}

/// The value of an integer argument that decides a call's type, so that it has to be a constant.
fn constant_integer(function: &str, arg: &Expr) -> Result<i64> {
    match arg.as_constant() {
        Some(&Value::Int(value)) => Ok(value),
        _ => bail!(ARGUMENT_VALUE, "the last argument of {function} must be a constant integer"),
    }
}
