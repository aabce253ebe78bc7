//! Who a client is, and what it may do.
//!
//! Invariant: a [`Session`](crate::Session) and a line writer need a [`User`], which only [`Logins`] makes. Every
//! decision is made by [`Rights`], from the catalogue as it is at that moment, so nothing outlives a REVOKE.
//!
//! `authorize` judges each statement before it runs. What only running it can show is judged where it is found:
//!
//! | What | Where it asks |
//! |---|---|
//! | Any use of a database, or of a name in it | `Session::user_database`, `Session::relation` |
//! | Each table, view and system table that a query reads | The binder, through `Session::reading` |
//! | Each source of a virtual table | The scan that opens it |
//! | Each table that rows are written to | The two writers, through [`Rights::require_writes`] |
//! | Each row of a system table | Its `Scope` |

mod administer;
mod authorize;
mod condition;
mod login;
mod ownership;
mod password;
mod rights;
mod token;

pub(crate) use authorize::{Reading, Verdict};
pub use login::{DEFAULT_ROOT_PASSWORD, Logins, User};
pub use password::{Fingerprint, Hasher};
pub use rights::{Rights, WrittenTable};
