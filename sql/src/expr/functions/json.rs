//! The operators on JSON tags.

use tidemill_core::{Column, DataType, Physical, Precision, Result, Value, limits};

use super::Param::{Json, Text};
use super::Returns::{Same, Type};
use super::{BOOL, Call, Scalar, call, kernel, rewrite};
use crate::expr::{Expr, json};
use crate::time::{Calendar, Zone};

pub(in crate::expr) const JSON_KEY: &str = "->";
pub(in crate::expr) const CONTAINS: &str = "CONTAINS";
pub(in crate::expr) const JSON_AS: &str = "Json_value";
const JSON_ORDER: &str = "Json_order";

pub(super) const FUNCTIONS: &[Scalar] = &[
    kernel(JSON_KEY, &[Json, Text], Type(DataType::Json), |call| {
        call.try_write(|row, out| {
            let member = json::member(call[0].bytes(row), call[1].bytes(row)).filter(|member| !member.is_null());
            Ok(member.map(|member| out.extend(member.to_string().into_bytes())).is_some())
        })
    }),
    kernel(CONTAINS, &[Json, Text], BOOL, |call| {
        let mut found = call.map(|row| Some(json::member(call[0].bytes(row), call[1].bytes(row)).is_some()))?;
        // An empty object is stored as NULL, and it contains no key.
        found.valid = None;
        Ok(found)
    }),
    kernel(JSON_AS, &[Json], Same, scalars),
    kernel(JSON_ORDER, &[Json], Same, |call| call.write(|row, out| json::write_sort_key(call[0].bytes(row), out))),
    rewrite("to_json", &[Text], |binder, mut args| binder.cast(args.remove(0), DataType::Json)),
];

const NO_CALENDAR: Calendar = Calendar { precision: Precision::Millis, zone: Zone::Fixed(0) };

/// A JSON value as the kind that compares with `partner`: a string, a boolean or a number. Other kinds are NULL.
pub(in crate::expr) fn json_as(value: Expr, partner: DataType) -> Result<Expr> {
    let data_type = match partner.physical() {
        Physical::Bytes => DataType::VarChar(limits::JSON_BYTES_MAX),
        Physical::Bool => DataType::Bool,
        _ => DataType::Double,
    };
    call(JSON_AS, NO_CALENDAR, vec![value], data_type).folded()
}

pub(in crate::expr) fn json_order(value: Expr) -> Expr {
    call(JSON_ORDER, NO_CALENDAR, vec![value], DataType::VarBinary(limits::JSON_BYTES_MAX + 1))
}

fn scalars(call: &Call) -> Result<Column> {
    let physical = call.result.physical();
    let mut column = Column::new(physical);
    for row in 0..call.rows {
        let value = if call[0].is_valid(row) { json::scalar(call[0].bytes(row)) } else { Value::Null };
        column.push(if value.physical() == Some(physical) { &value } else { &Value::Null });
    }
    Ok(column)
}
