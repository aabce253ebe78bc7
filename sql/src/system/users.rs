//! The system tables that describe users. No hash of a password is among their columns.

use tidemill_core::catalog::Catalog;
use tidemill_core::catalog::account::{Account, Grant, Object, ROOT};

use super::{NULL, Row, RowStream, Scope, SystemTable, long_text, ready, row, text, time, tiny};

#[rustfmt::skip]
pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "ins_users",
        columns: &[
            text("name"), tiny("super"), tiny("enable"), tiny("sysinfo"), tiny("createdb"), time("create_time"),
            text("allowed_host"),
        ],
        produce: users,
    },
    SystemTable {
        name: "ins_user_privileges",
        columns: &[text("user_name"), text("privilege"), text("db_name"), text("table_name"), long_text("condition")],
        produce: privileges,
    },
];

fn users(scope: Scope) -> RowStream {
    let root = row![ROOT, 1, 1, 1, 1, scope.cluster.node().created_ms, NULL];
    let others = scope.rights.catalog.accounts.users.values().map(|account| {
        let [enable, sysinfo, createdb] =
            [account.is_enabled, account.sees_system, account.creates_databases].map(i32::from);
        row![&account.name, 0, enable, sysinfo, createdb, account.created_ms, NULL]
    });
    ready([root].into_iter().chain(others))
}

fn privileges(Scope { rights, .. }: Scope) -> RowStream {
    let root = rights.is_root().then(|| row![ROOT, "all", "all", "", ""]);
    let accounts = rights.catalog.accounts.users.values().filter(|account| rights.oversees(&account.name));
    ready(root.into_iter().chain(accounts.flat_map(|account| privilege_rows(&rights.catalog, account))))
}

fn privilege_rows(catalog: &Catalog, account: &Account) -> Vec<Row> {
    let name_of = |id| catalog.database_by_id(id).map(|database| database.name.as_str());
    let owned = account.owned.iter().filter_map(|&id| Some(row![&account.name, "all", name_of(id)?, "", ""]));
    let granted = account.grants.iter().filter_map(|Grant { privilege, object, condition }| {
        let (database, table) = match object {
            Object::AllDatabases => ("all", ""),
            Object::Database(id) => (name_of(*id)?, ""),
            Object::Table(id, name) | Object::View(id, name) => (name_of(*id)?, name.as_str()),
            Object::Topic(name) => (name.as_str(), ""),
        };
        Some(row![&account.name, privilege.name().to_lowercase(), database, table, condition.as_deref().unwrap_or("")])
    });
    owned.chain(granted).collect()
}
