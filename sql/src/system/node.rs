//! The system tables that describe the node's settings and the work under way.
//!
//! Tools that were written for TDengine also read the tables of things that Tidemill has none of. Those are empty.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};
use tidemill_core::{DnodeId, Value};

use super::{
    NULL, Row, RowStream, Scope, SystemColumn, SystemTable, big, flag, int, long_text, ready, row, text, time, unsigned,
};
use crate::RunningQuery;

const SHOWN_SQL_BYTES_MAX: usize = 2048;

#[rustfmt::skip]
pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "ins_configs",
        columns: &[text("name"), long_text("value")],
        produce: |scope| ready(scope.cluster.node().variables.into_iter().map(|(name, value)| row![name, value])),
    },
    SystemTable {
        name: "ins_grants",
        columns: &[
            text("version"), text("expire_time"), text("service_time"), text("expired"), text("state"),
            text("timeseries"), text("dnodes"), text("cpu_cores"), text("vnodes"), text("storage_size"),
        ],
        produce: |_| {
            let no_limit = "unlimited";
            ready([row!["community", no_limit, NULL, "false", "granted", no_limit, no_limit, no_limit, no_limit, no_limit]])
        },
    },
    SystemTable {
        name: "perf_queries",
        columns: &[
            text("kill_id"), unsigned("query_id"), unsigned("conn_id"), text("app"), int("pid"), text("user"),
            text("end_point"), time("create_time"), big("exec_usec"), flag("stable_query"), flag("sub_query"),
            int("sub_num"), text("sub_status"), long_text("sql"), text("user_app"), text("user_ip"),
        ],
        produce: |scope| per_query(scope, |query, now_ms| row![
            format!("{:x}:{:x}", query.connection, query.id), Value::UInt(query.id), Value::UInt(query.connection),
            NULL, NULL, &query.user, &query.client, query.started_ms, (now_ms - query.started_ms) * 1000, NULL, NULL,
            NULL, NULL, &query.sql[..query.sql.floor_char_boundary(SHOWN_SQL_BYTES_MAX)], NULL, NULL,
        ]),
    },
    SystemTable {
        name: "perf_connections",
        columns: &[
            unsigned("conn_id"), text("user"), text("app"), unsigned("pid"), text("end_point"), time("login_time"),
            time("last_access"), text("user_app"), text("user_ip"),
        ],
        produce: |scope| per_query(scope, |query, _| {
            row![Value::UInt(query.connection), &query.user, NULL, NULL, &query.client, NULL, query.started_ms, NULL, NULL]
        }),
    },
    empty("perf_apps", &[
        unsigned("app_id"), text("ip"), int("pid"), text("name"), time("start_time"), unsigned("insert_req"),
        unsigned("insert_row"), unsigned("insert_time"), unsigned("insert_bytes"), unsigned("fetch_bytes"),
        unsigned("query_time"), unsigned("slow_query"), unsigned("total_req"), unsigned("current_req"),
        time("last_access"),
    ]),
    SystemTable {
        name: "ins_qnodes",
        columns: &[int("id"), text("endpoint"), time("create_time")],
        produce: |scope| role_rows(&scope, &scope.rights.catalog.nodes.qnodes),
    },
    empty("ins_compacts", &[int("compact_id"), text("db_name"), time("start_time")]),
    empty("ins_functions", &[
        text("name"), text("comment"), int("aggregate"), text("output_type"), time("create_time"), int("code_len"),
        int("bufsize"), text("func_language"), long_text("func_body"), int("func_version"),
    ]),
    empty("ins_rsmas", &[
        text("rsma_name"), big("rsma_id"), text("db_name"), text("table_name"), text("table_type"), time("create_time"),
        text("interval"), long_text("func_list"),
    ]),
];

const fn empty(name: &'static str, columns: &'static [SystemColumn]) -> SystemTable {
    SystemTable { name, columns, produce: |_| ready([]) }
}

/// For the dnodes that have some role, and since when.
pub(super) fn role_rows(scope: &Scope, holders: &BTreeMap<DnodeId, i64>) -> RowStream {
    let (dnodes, here) = (&scope.rights.catalog.nodes.dnodes, scope.cluster.node());
    ready(holders.iter().map(|(id, &created_ms)| {
        let endpoint = if *id == here.id { Some(&here.endpoint) } else { dnodes.get(id).map(|it| &it.endpoint) };
        row![id.0, endpoint, created_ms]
    }))
}

fn per_query(scope: Scope, row: fn(&RunningQuery, i64) -> Row) -> RowStream {
    let rows = async move {
        let queries = scope.cluster.running_queries().await?;
        Ok(queries
            .iter()
            .filter(|query| scope.rights.oversees(&query.user))
            .map(|query| row(query, scope.now_ms()))
            .collect())
    };
    stream::once(rows).boxed_local()
}
