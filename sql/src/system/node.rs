//! The system tables that describe the node, its vnodes and its work.
//!
//! Tools that were written for TDengine also read the tables of things that Tidemill has none of. Those are empty.

use futures_util::{StreamExt, stream};
use tidemill_core::catalog::Database;
use tidemill_core::scan::VnodeStatus;
use tidemill_core::{DIALECT_VERSION, Value, VgroupId};

use super::{
    NULL, Row, RowStream, Scope, SystemColumn, SystemTable, big, flag, int, long_text, ready, row, small, text, time,
    tiny, unsigned,
};
use crate::{NodeInfo, RunningQuery};

const DNODE_ID: i32 = 1;
const STATUS_REQUESTS_IN_FLIGHT: usize = 16;
const SHOWN_SQL_BYTES_MAX: usize = 2048;

#[rustfmt::skip]
pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "ins_cluster",
        columns: &[big("id"), text("name"), int("uptime"), time("create_time"), text("version"), time("expire_time")],
        produce: |scope| {
            let node = scope.cluster.node();
            let uptime_seconds = (now_ms(&scope) - node.started_ms) / 1000;
            ready([row![node.cluster_id, "tidemill", uptime_seconds, node.created_ms, DIALECT_VERSION, NULL]])
        },
    },
    SystemTable {
        name: "ins_dnodes",
        columns: &[
            int("id"), text("endpoint"), small("vnodes"), small("support_vnodes"), text("status"), time("create_time"),
            time("reboot_time"), text("note"), text("machine_id"),
        ],
        produce: |scope| {
            let (node, vnodes) = (scope.cluster.node(), scope.vgroups().len().min(i16::MAX as usize));
            ready([row![DNODE_ID, node.endpoint, vnodes, NULL, "ready", node.created_ms, node.started_ms, "", NULL]])
        },
    },
    SystemTable {
        name: "ins_mnodes",
        columns: &[int("id"), text("endpoint"), text("role"), text("status"), time("create_time"), time("role_time")],
        produce: |scope| {
            let node = scope.cluster.node();
            ready([row![DNODE_ID, node.endpoint, "leader", "ready", node.created_ms, node.started_ms]])
        },
    },
    SystemTable {
        name: "ins_vgroups",
        columns: &[
            int("vgroup_id"), text("db_name"), int("tables"), small("v1_dnode"), text("v1_status"), small("v2_dnode"),
            text("v2_status"), small("v3_dnode"), text("v3_status"), small("v4_dnode"), text("v4_status"),
            big("cacheload"), int("cacheelements"), tiny("tsma"),
        ],
        produce: |scope| per_vnode(scope, |vnode| vec![row![
            vnode.id.0, &vnode.database.name, vnode.status.tables, DNODE_ID, vnode.role(), NULL, NULL, NULL, NULL, NULL,
            NULL, vnode.status.last_cache_bytes, vnode.status.last_cache_tables, 0,
        ]]),
    },
    SystemTable {
        name: "ins_vnodes",
        columns: &[
            int("dnode_id"), int("vgroup_id"), text("db_name"), text("status"), time("role_time"), time("start_time"),
            flag("restored"), int("core"), big("buffer_bytes"), long_text("fault"),
        ],
        produce: |scope| per_vnode(scope, |vnode| {
            let (status, started_ms) = (vnode.status, vnode.node.started_ms.max(vnode.database.created_ms));
            vec![row![
                DNODE_ID, vnode.id.0, &vnode.database.name, vnode.role(), started_ms, started_ms,
                status.fault.is_none(), status.core, status.cache_block_bytes, status.fault.as_ref(),
            ]]
        }),
    },
    SystemTable {
        name: "ins_disk_usage",
        columns: &[
            text("db_name"), int("vgroup_id"), big("wal"), big("data1"), big("data2"), big("data3"), big("cache_rdb"),
            big("table_meta"), big("ss"), big("raw_data"),
        ],
        produce: |scope| per_vnode(scope, |Vnode { database, id, status, .. }| {
            let tier = |tier: usize| kib(status.file_sets.iter().map(|set| set.tier_bytes[tier]).sum());
            let (log, tables) = (kib(status.log_bytes), kib(status.table_meta_bytes));
            vec![row![&database.name, id.0, log, tier(0), tier(1), tier(2), 0, tables, 0, NULL]]
        }),
    },
    SystemTable {
        name: "ins_filesets",
        columns: &[
            text("db_name"), int("vgroup_id"), int("fileset_id"), time("start_time"), time("end_time"),
            big("total_size"), time("last_compact"), flag("should_compact"), int("segments"), big("stored_rows"),
        ],
        produce: |scope| per_vnode(scope, |Vnode { database, id, status, .. }| {
            let millis = |ticks: i64| ticks.div_euclid(database.options.precision.ticks_per_second() / 1000);
            let rows = status.file_sets.iter().map(|set| row![
                &database.name, id.0, set.id, millis(set.range.first), millis(set.range.last),
                set.tier_bytes.iter().sum::<u64>(), NULL, set.should_compact, set.segments, set.rows,
            ]);
            rows.collect()
        }),
    },
    SystemTable {
        name: "ins_configs",
        columns: &[text("name"), long_text("value")],
        produce: |scope| ready(scope.cluster.node().variables.into_iter().map(|(name, value)| row![name, value])),
    },
    SystemTable {
        name: "ins_dnode_variables",
        columns: &[int("dnode_id"), text("name"), long_text("value"), text("scope"), text("category"), text("info")],
        produce: |scope| {
            let variables = scope.cluster.node().variables.into_iter();
            ready(variables.map(|(name, value)| row![DNODE_ID, name, value, "server", "local", NULL]))
        },
    },
    SystemTable {
        name: "ins_grants",
        columns: &[
            text("version"), text("expire_time"), text("service_time"), text("expired"), text("state"),
            text("timeseries"), text("dnodes"), text("cpu_cores"), text("vnodes"), text("storage_size"),
        ],
        produce: |_| {
            let no_limit = "unlimited";
            ready([row!["community", no_limit, NULL, "false", "granted", no_limit, "1", no_limit, no_limit, no_limit]])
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
    empty("perf_consumers", &[
        text("consumer_id"), text("consumer_group"), text("client_id"), text("user"), text("fqdn"), text("status"),
        text("topics"), text("end_point"), time("up_time"), time("subscribe_time"), time("rebalance_time"),
        text("parameters"), time("poll_time"),
    ]),
    empty("perf_trans", &[
        big("id"), time("create_time"), text("stage"), text("oper"), text("db"), text("stable"), text("killable"),
        int("failed_times"), time("last_exec_time"), text("last_action_info"), text("type"),
    ]),
    empty("ins_qnodes", &[int("id"), text("endpoint"), time("create_time")]),
    empty("ins_snodes", &[int("id"), text("endpoint"), time("create_time")]),
    empty("ins_compacts", &[int("compact_id"), text("db_name"), time("start_time")]),
    empty("ins_functions", &[
        text("name"), text("comment"), int("aggregate"), text("output_type"), time("create_time"), int("code_len"),
        int("bufsize"), text("func_language"), long_text("func_body"), int("func_version"),
    ]),
    empty("ins_topics", &[text("topic_name"), text("db_name"), time("create_time"), long_text("sql"), long_text("schema")]),
    empty("ins_subscriptions", &[
        text("topic_name"), text("consumer_group"), int("vgroup_id"), text("consumer_id"), text("user"), text("fqdn"),
        text("offset"), big("rows"),
    ]),
    empty("ins_streams", &[
        text("stream_name"), text("db_name"), time("create_time"), text("stream_id"), long_text("sql"), text("status"),
        int("snodeLeader"), int("snodeReplica"), text("message"),
    ]),
    empty("ins_tsmas", &[
        text("tsma_name"), text("db_name"), text("table_name"), text("target_db"), text("target_stb"),
        text("stream_name"), time("create_time"), text("interval"), long_text("create_sql"), long_text("func_list"),
    ]),
    empty("ins_rsmas", &[
        text("rsma_name"), big("rsma_id"), text("db_name"), text("table_name"), text("table_type"), time("create_time"),
        text("interval"), long_text("func_list"),
    ]),
];

const fn empty(name: &'static str, columns: &'static [SystemColumn]) -> SystemTable {
    SystemTable { name, columns, produce: |_| ready([]) }
}

struct Vnode<'a> {
    node: &'a NodeInfo,
    database: &'a Database,
    id: VgroupId,
    status: &'a VnodeStatus,
}

impl Vnode<'_> {
    fn role(&self) -> &'static str {
        if self.status.fault.is_some() { "error" } else { "leader" }
    }
}

fn now_ms(scope: &Scope) -> i64 {
    scope.cluster.now_nanos() / 1_000_000
}

fn kib(bytes: u64) -> u64 {
    bytes.div_ceil(1024)
}

fn per_vnode(scope: Scope, rows: fn(Vnode) -> Vec<Row>) -> RowStream {
    let requests = stream::iter(scope.vgroups()).map(move |(database, id)| {
        let scope = scope.clone();
        async move {
            let status = scope.status(id).await;
            Ok(rows(Vnode { node: &scope.cluster.node(), database: &database, id, status: &status }))
        }
    });
    requests.buffered(STATUS_REQUESTS_IN_FLIGHT).boxed_local()
}

fn per_query(scope: Scope, row: fn(&RunningQuery, i64) -> Row) -> RowStream {
    let rows = async move {
        let queries = scope.cluster.running_queries().await?;
        Ok(queries
            .iter()
            .filter(|query| scope.rights.oversees(&query.user))
            .map(|query| row(query, now_ms(&scope)))
            .collect())
    };
    stream::once(rows).boxed_local()
}
