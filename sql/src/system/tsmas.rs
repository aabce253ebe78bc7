//! How TSMAs and SMA indexes are listed.

use tidemill_core::catalog::{Database, Supertable, Tsma};

use super::catalog::batched;
use super::{NULL, Row, RowStream, Scope, SystemTable, long_text, row, text, time};
use crate::expr::text::quoted_name;

#[rustfmt::skip]
pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "ins_tsmas",
        columns: &[
            text("tsma_name"), text("db_name"), text("table_name"), text("target_db"), text("target_stb"),
            text("stream_name"), time("create_time"), text("interval"), long_text("create_sql"), long_text("func_list"),
        ],
        produce: tsmas,
    },
];

fn tsmas(scope: Scope) -> RowStream {
    let mut rows = Vec::new();
    for database in scope.databases() {
        let is_seen = |tsma: &&Tsma| match database.supertables.get(&tsma.table) {
            Some(supertable) => scope.rights.sees_supertable(&database, supertable),
            None => scope.rights.sees_all_tables(&database),
        };
        let seen = database.tsmas.iter().filter(|tsma| !tsma.is_index).filter(is_seen);
        rows.extend(seen.map(|tsma| tsma_row(&database, tsma)));
    }
    batched(rows.into_iter())
}

/// No table or stream stands behind a TSMA, so their columns are NULL.
fn tsma_row(database: &Database, tsma: &Tsma) -> Row {
    let (name, interval, owner) = (quoted_name(&tsma.name), &tsma.interval, quoted_name(&database.name));
    let sql = match &tsma.base {
        Some(base) => format!("CREATE RECURSIVE TSMA {name} ON {owner}.{} INTERVAL({interval})", quoted_name(base)),
        None => {
            let (table, calls) = (quoted_name(&tsma.table), calls(tsma, quoted_name));
            format!("CREATE TSMA {name} ON {owner}.{table} FUNCTION({calls}) INTERVAL({interval})")
        }
    };
    let calls = calls(tsma, str::to_owned);
    row![&tsma.name, &database.name, &tsma.table, NULL, NULL, NULL, tsma.created_ms, interval, sql, calls]
}

pub(super) fn sma_index_rows(database: &Database, supertable: &Supertable) -> impl Iterator<Item = Row> {
    let indexes = database.tsmas_of(&supertable.name).filter(|tsma| tsma.is_index);
    indexes.map(|index| row![&index.name, &database.name, &supertable.name, NULL, index.created_ms, NULL, "sma_index"])
}

fn calls(tsma: &Tsma, spell: fn(&str) -> String) -> String {
    tsma.calls.iter().map(|(function, column)| format!("{function}({})", spell(column))).collect::<Vec<_>>().join(",")
}
