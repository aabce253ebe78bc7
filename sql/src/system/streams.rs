//! The system tables of streams and snodes.

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tidemill_core::catalog::stream::{Position, Stream};

use super::{NULL, Row, Scope, SystemTable, big, int, long_text, row, text, time};

#[rustfmt::skip]
pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "ins_streams",
        columns: &[
            long_text("stream_name"), text("db_name"), time("create_time"), text("stream_id"), long_text("sql"),
            text("status"), int("snodeLeader"), int("snodeReplica"), long_text("message"), text("target_db"),
            long_text("target_table"), big("lag_entries"), time("closed_until"),
        ],
        produce: |scope| stream::once(async move {
            let own = scope.rights.catalog.streams().filter(|stream| scope.rights.controls(stream));
            Ok(join_all(own.map(|stream| describe(&scope, stream))).await)
        }).boxed_local(),
    },
    SystemTable {
        name: "ins_snodes",
        columns: &[int("id"), text("endpoint"), time("create_time")],
        produce: |scope| super::node::role_rows(&scope, &scope.rights.catalog.nodes.snodes),
    },
];

async fn describe(scope: &Scope, stream: &Stream) -> Row {
    let Stream { definition, progress, .. } = stream;
    let behind =
        async |position: &Position| scope.status(position.vgroup).await.applied.saturating_sub(position.read.0);
    let lag: u64 = join_all(progress.positions.iter().map(&behind)).await.into_iter().sum();
    let (status, message) = match &progress.failure {
        _ if stream.is_paused => ("paused", ""),
        _ if stream.runner.is_none() => ("failed", "no snode is online, nor any node of its database"),
        Some(failure) => ("failed", failure.as_str()),
        None if progress.owes_history => ("history", ""),
        None => ("ready", ""),
    };
    let source = &scope.rights.catalog.databases[&definition.source_database];
    let ticks_per_ms = source.options.precision.ticks_per_second() / 1000;
    row![
        &definition.name,
        &definition.source_database,
        stream.created_ms,
        format!("{:#x}", stream.id),
        &definition.sql,
        status,
        stream.runner.map(|dnode| dnode.0),
        NULL,
        message,
        &definition.target_database,
        &definition.target,
        lag,
        progress.frontier.map(|ticks| ticks.div_euclid(ticks_per_ms)),
    ]
}
