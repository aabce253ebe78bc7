//! Statements other than SELECT, scalar expressions and the SQL reference, against the real server.

mod definitions;
mod docs;
mod expressions;
#[path = "../support/mod.rs"]
pub mod support;
mod writes;

use serde_json::Value;
use support::{Server, SqlError};

/// A server with two cores and one selected database, `demo`.
struct Demo(Server);

impl Demo {
    fn start() -> Self {
        let server = Server::start_with(&["--cores", "2"]);
        server.sql("CREATE DATABASE demo KEEP 36500 VGROUPS 3");
        Self(server)
    }

    #[track_caller]
    fn sql(&self, sql: &str) -> Value {
        self.0.sql_in("demo", sql)
    }

    #[track_caller]
    fn all(&self, statements: &[&str]) {
        for sql in statements {
            self.sql(sql);
        }
    }

    #[track_caller]
    fn error(&self, sql: &str) -> SqlError {
        match self.0.try_sql_in("demo", sql) {
            Ok(table) => panic!("{sql:.200}\ngave {:?} instead of an error", table.rows),
            Err(error) => error,
        }
    }

    /// Each statement must fail with its code and with its text in the message.
    #[track_caller]
    fn refuses(&self, cases: &[(&str, u16, &str)]) {
        for &(sql, code, text) in cases {
            let error = self.error(sql);
            assert!(
                error.code == code && error.message.contains(text),
                "{sql:.200}\n{:#06x}: {}",
                error.code,
                error.message
            );
        }
    }
}
