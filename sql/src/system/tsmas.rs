//! How TSMAs and SMA indexes are listed.

use tidemill_core::ColumnId;
use tidemill_core::catalog::{Database, Supertable, Tsma};

use super::{NULL, Row, row};

/// No table or stream stands behind a TSMA, so their columns are NULL.
pub(super) fn tsma_rows(database: &Database, supertable: &Supertable) -> Vec<Row> {
    let row = |tsma: &Tsma| {
        let (name, interval, owner) = (quoted(&tsma.name), &tsma.interval, quoted(&database.name));
        let sql = match &tsma.base {
            Some(base) => format!("CREATE RECURSIVE TSMA {name} ON {owner}.{} INTERVAL({interval})", quoted(base)),
            None => {
                let (table, calls) = (quoted(&supertable.name), calls(supertable, tsma, quoted));
                format!("CREATE TSMA {name} ON {owner}.{table} FUNCTION({calls}) INTERVAL({interval})")
            }
        };
        let calls = calls(supertable, tsma, str::to_owned);
        row![&tsma.name, &database.name, &supertable.name, NULL, NULL, NULL, tsma.created_ms, interval, sql, calls]
    };
    supertable.tsmas.iter().filter(|tsma| !tsma.is_index).map(row).collect()
}

pub(super) fn sma_index_rows(database: &Database, supertable: &Supertable) -> impl Iterator<Item = Row> {
    let indexes = supertable.tsmas.iter().filter(|tsma| tsma.is_index);
    indexes.map(|index| row![&index.name, &database.name, &supertable.name, NULL, index.created_ms, NULL, "sma_index"])
}

fn calls(supertable: &Supertable, tsma: &Tsma, spell: fn(&str) -> String) -> String {
    let call = |(function, id): &(String, ColumnId)| {
        Some(format!("{function}({})", spell(&supertable.schema.column_by_id(*id)?.name)))
    };
    tsma.calls.iter().filter_map(call).collect::<Vec<_>>().join(",")
}

fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}
