//! Functions that choose among their arguments.

use std::cmp::Ordering;

use tidemill_core::{Column, DataType, Physical, Result, Value};

use super::Param::Any;
use super::{Call, Returns, Scalar, bind, kernel, rewrite};
use crate::expr::{Binder, CompareOp, Expr, Op};

pub(super) const FUNCTIONS: &[Scalar] = &[
    rewrite("if", &[Any; 3], |binder, args| {
        let [condition, then, otherwise] = exactly(args);
        binder.case(vec![(condition, then)], otherwise)
    }),
    rewrite("nvl2", &[Any; 3], |binder, args| {
        let [value, present, absent] = exactly(args);
        binder.case(vec![(is_null(binder, vec![value])?, absent)], present)
    }),
    rewrite("nullif", &[Any; 2], |binder, args| {
        let [value, unwanted] = exactly(args);
        let is_unwanted = binder.compare(CompareOp::Equal, binder.duplicate(&value)?, unwanted)?;
        binder.case(vec![(is_unwanted, Expr::null(DataType::Null))], value)
    }),
    rewrite("ifnull", &[Any; 2], coalesce),
    rewrite("coalesce", &[Any], coalesce).repeating(),
    rewrite("isnull", &[Any], is_null),
    rewrite("isnotnull", &[Any], |binder, args| binder.not(is_null(binder, args)?)),
    rewrite("greatest", &[Any; 2], |binder, args| bind(binder, "Greatest", binder.unify(args)?.0)).repeating(),
    rewrite("least", &[Any; 2], |binder, args| bind(binder, "Least", binder.unify(args)?.0)).repeating(),
    kernel("Greatest", &[Any], Returns::Same, |call| extreme(call, Ordering::Greater)).repeating(),
    kernel("Least", &[Any], Returns::Same, |call| extreme(call, Ordering::Less)).repeating(),
];

fn exactly<const N: usize>(args: Vec<Expr>) -> [Expr; N] {
    args.try_into().expect("the number of arguments has been checked")
}

fn is_null(_: &Binder, args: Vec<Expr>) -> Result<Expr> {
    Expr::new(Op::IsNull, args, DataType::Bool).folded()
}

fn coalesce(binder: &Binder, args: Vec<Expr>) -> Result<Expr> {
    let (args, data_type) = binder.unify(args)?;
    Expr::new(Op::Coalesce, args, data_type).folded()
}

fn extreme(call: &Call, wanted: Ordering) -> Result<Column> {
    fn best<T, K: Ord>(values: impl Iterator<Item = T>, wanted: Ordering, key: impl Fn(&T) -> K) -> Option<T> {
        values.reduce(|best, value| if key(&value).cmp(&key(&best)) == wanted { value } else { best })
    }
    let args = || call.iter();
    match call.result.physical() {
        Physical::Bool => call.map(|row| best(args().map(|arg| arg.get::<bool>(row)), wanted, Clone::clone)),
        Physical::Int => call.map(|row| best(args().map(|arg| arg.get::<i64>(row)), wanted, Clone::clone)),
        Physical::UInt => call.map(|row| best(args().map(|arg| arg.get::<u64>(row)), wanted, Clone::clone)),
        Physical::Decimal => call.map(|row| best(args().map(|arg| arg.get::<i128>(row)), wanted, Clone::clone)),
        Physical::Float => call.map(|row| best(args().map(|arg| arg.get(row)), wanted, |&it| Value::float_key(it))),
        Physical::Bytes => call.write(|row, out| {
            out.extend_from_slice(best(args().map(|arg| arg.bytes(row)), wanted, Clone::clone).unwrap_or_default());
        }),
    }
}
