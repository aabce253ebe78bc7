//! Functions that describe the session and the server. Each is a constant of its statement.

use tidemill_core::{DIALECT_VERSION, DataType, Value, limits};

use super::{Scalar, rewrite};
use crate::expr::Expr;

pub(super) const FUNCTIONS: &[Scalar] = &[
    rewrite("database", &[], |binder, _| {
        Ok(Expr::constant(binder.database.clone().into(), DataType::VarChar(limits::DATABASE_NAME_BYTES_MAX as u32)))
    }),
    rewrite("user", &[], |binder, _| Ok(Expr::string(&binder.user))),
    rewrite("client_version", &[], |_, _| Ok(Expr::string(DIALECT_VERSION))),
    rewrite("server_version", &[], |_, _| Ok(Expr::string(DIALECT_VERSION))),
    rewrite("server_status", &[], |_, _| Ok(Expr::constant(Value::Int(1), DataType::Int))),
];
