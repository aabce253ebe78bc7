//! The system tables that describe the nodes, their replicas and the transactions between them.

use futures_util::{StreamExt, stream};
use tidemill_core::catalog::{Catalog, Database, Stage};
use tidemill_core::status::{ReplicaRole, VnodeStatus};
use tidemill_core::{DIALECT_VERSION, VgroupId};

use super::{
    NULL, Row, RowStream, Scope, SystemTable, big, double, flag, foremost, int, long_text, ready, row, small, text,
    time, tiny,
};
use crate::{ClusterStatus, DnodeStatus};

const STATUS_REQUESTS_IN_FLIGHT: usize = 64;
/// `ins_vgroups` has columns for this many, since a vgroup that is moving has one more than usual.
const SHOWN_REPLICAS: usize = 4;

#[rustfmt::skip]
pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "ins_cluster",
        columns: &[big("id"), text("name"), int("uptime"), time("create_time"), text("version"), time("expire_time")],
        produce: |scope| {
            let node = scope.cluster.node();
            let uptime_seconds = (scope.now_ms() - node.started_ms) / 1000;
            ready([row![node.cluster_id, "tidemill", uptime_seconds, node.created_ms, DIALECT_VERSION, NULL]])
        },
    },
    SystemTable {
        name: "ins_dnodes",
        columns: &[
            int("id"), text("endpoint"), small("vnodes"), small("support_vnodes"), text("status"), time("create_time"),
            time("reboot_time"), long_text("note"), text("machine_id"), int("cores"), int("cpu_percent"),
            big("memory_bytes"), big("disk_free_bytes"), text("zone"), big("rows_per_second"), double("write_latency_ms"),
        ],
        produce: |scope| surveyed(scope, |scope, catalog, status| status.dnodes.iter().map(|dnode| {
            let vnodes = catalog.groups_on(dnode.id).range(VgroupId(1)..).count().min(i16::MAX as usize);
            let online = dnode.offline_cause.is_none().then_some(dnode);
            let state = if catalog.is_draining(dnode.id) { "dropping" } else { state(dnode) };
            row![
                dnode.id.0, &dnode.endpoint, vnodes, dnode.is_compute_only.then_some(0), state, created_ms(scope, catalog, dnode),
                dnode.started_ms, dnode.offline_cause.as_deref().unwrap_or(""), NULL, online.map(|it| it.cores),
                online.map(|it| it.load.cpu_percent), online.map(|it| it.load.memory_bytes),
                online.map(|it| it.load.disk_free_bytes), dnode.zone.as_ref(), online.map(|it| it.load.rows_per_second),
                online.and_then(|it| it.load.write_micros).map(|micros| micros as f64 / 1000.0),
            ]
        }).collect()),
    },
    SystemTable {
        name: "ins_mnodes",
        columns: &[int("id"), text("endpoint"), text("role"), text("status"), time("create_time"), time("role_time")],
        produce: |scope| surveyed(scope, |scope, catalog, status| {
            let hosts = catalog.hosts(VgroupId::MNODE);
            status.dnodes.iter().filter(|dnode| hosts.contains(&dnode.id)).map(|dnode| {
                let absent = if dnode.offline_cause.is_some() { ReplicaRole::Offline } else { ReplicaRole::Learner };
                let role = dnode.mnode.map_or(absent, |(role, _)| role);
                let state = match role {
                    _ if !catalog.nodes.mnodes.contains(&dnode.id) => "dropping",
                    ReplicaRole::Learner => "creating",
                    _ => state(dnode),
                };
                let since_ms = dnode.mnode.map(|(_, since_ms)| since_ms);
                row![dnode.id.0, &dnode.endpoint, role.name(), state, created_ms(scope, catalog, dnode), since_ms]
            }).collect()
        }),
    },
    SystemTable {
        name: "ins_vgroups",
        columns: &[
            int("vgroup_id"), text("db_name"), int("tables"), small("v1_dnode"), text("v1_status"), small("v2_dnode"),
            text("v2_status"), small("v3_dnode"), text("v3_status"), small("v4_dnode"), text("v4_status"),
            big("cacheload"), int("cacheelements"), tiny("tsma"),
        ],
        produce: |scope| per_vgroup(scope, |database, id, vnodes| {
            let replica = |position: usize| vnodes.get(position).map_or(row![NULL, NULL], |it| row![it.dnode.0, it.role.name()]);
            let best = foremost(vnodes);
            let (head, tail) = (row![id.0, &database.name, best.tables], row![best.last_cache_bytes, best.last_cache_tables, 0]);
            vec![[head, (0..SHOWN_REPLICAS).flat_map(replica).collect(), tail].concat()]
        }),
    },
    SystemTable {
        name: "ins_vnodes",
        columns: &[
            int("dnode_id"), int("vgroup_id"), text("db_name"), text("status"), time("role_time"), time("start_time"),
            flag("restored"), int("core"), big("buffer_bytes"), long_text("fault"), big("applied_index"),
        ],
        produce: |scope| per_vgroup(scope, |database, id, vnodes| vnodes.iter().map(|vnode| {
            let running = (!matches!(vnode.role, ReplicaRole::Error | ReplicaRole::Offline)).then_some(vnode);
            row![
                vnode.dnode.0, id.0, &database.name, vnode.role.name(), running.map(|it| it.role_since_ms),
                running.map(|it| it.started_ms), is_serving(vnode), vnode.core, vnode.cache_block_bytes,
                vnode.fault.as_ref(), running.map(|it| it.applied),
            ]
        }).collect()),
    },
    SystemTable {
        name: "ins_disk_usage",
        columns: &[
            text("db_name"), int("vgroup_id"), big("wal"), big("data1"), big("data2"), big("data3"), big("cache_rdb"),
            big("table_meta"), big("ss"), big("raw_data"),
        ],
        produce: |scope| per_vgroup(scope, |database, id, vnodes| {
            let status = foremost(vnodes);
            let tier = |tier: usize| kib(status.file_sets.iter().map(|set| set.tier_bytes[tier]).sum());
            let (log, tables) = (kib(status.log_bytes), kib(status.table_meta_bytes));
            let objects = kib(status.file_sets.iter().map(|set| set.object_bytes).sum());
            vec![row![&database.name, id.0, log, tier(0), tier(1), tier(2), 0, tables, objects, NULL]]
        }),
    },
    SystemTable {
        name: "ins_filesets",
        columns: &[
            text("db_name"), int("vgroup_id"), int("fileset_id"), time("start_time"), time("end_time"),
            big("total_size"), time("last_compact"), flag("should_compact"), int("segments"), big("stored_rows"),
        ],
        produce: |scope| per_vgroup(scope, |database, id, vnodes| {
            let millis = |ticks: i64| ticks.div_euclid(database.options.precision.ticks_per_second() / 1000);
            foremost(vnodes).file_sets.iter().map(|set| row![
                &database.name, id.0, set.id, millis(set.range.first), millis(set.range.last),
                set.tier_bytes.iter().sum::<u64>() + set.object_bytes, NULL, set.should_compact, set.segments, set.rows,
            ]).collect()
        }),
    },
    SystemTable {
        name: "ins_dnode_variables",
        columns: &[int("dnode_id"), text("name"), long_text("value"), text("scope"), text("category"), text("info")],
        produce: |scope| {
            let dnodes: Vec<_> = scope.cluster.catalog().nodes.dnodes.keys().copied().collect();
            let wanted = scope.dnode;
            stream::iter(dnodes.into_iter().filter(move |id| wanted.is_none_or(|wanted| wanted == i64::from(id.0)))).then(move |id| {
                let cluster = scope.cluster.clone();
                async move {
                    // A node that is asked for by its id must answer.
                    let variables = cluster.variables(id).await.or_else(|cause| wanted.map_or(Ok(Vec::new()), |_| Err(cause)))?;
                    Ok(variables.into_iter().map(|(name, value)| row![id.0, name, value, "server", "local", NULL]).collect())
                }
            }).boxed_local()
        },
    },
    SystemTable {
        name: "perf_trans",
        columns: &[
            big("id"), time("create_time"), text("stage"), text("oper"), text("db"), text("stable"), text("killable"),
            int("failed_times"), time("last_exec_time"), long_text("last_action_info"), text("type"),
        ],
        produce: |scope| surveyed(scope, |scope, catalog, status| catalog.transactions.iter().filter(|transaction| {
            let (_, database, _) = transaction.subject();
            scope.rights.is_root() || catalog.databases.get(database).is_some_and(|it| scope.rights.sees_database(it))
        }).map(|transaction| {
            let progress = status.transactions.iter().find(|progress| progress.id == transaction.id);
            let (operation, database, supertable) = transaction.subject();
            let stage = match transaction.stage {
                Stage::Preparing => "prepare",
                Stage::Committed => "commit",
                Stage::RollingBack => "rollback",
            };
            row![
                transaction.id, transaction.created_ms, stage, operation, database, supertable,
                if transaction.is_killable() { "True" } else { "False" },
                progress.map_or(0, |it| it.failures), progress.map(|it| it.tried_ms), progress.map(|it| &it.note), "normal",
            ]
        }).collect()),
    },
];

/// Whether a replica is sound and counts towards a majority.
pub(crate) fn is_serving(vnode: &VnodeStatus) -> bool {
    vnode.fault.is_none() && matches!(vnode.role, ReplicaRole::Leader | ReplicaRole::Follower)
}

fn state(dnode: &DnodeStatus) -> &'static str {
    if dnode.offline_cause.is_some() { "offline" } else { "ready" }
}

/// The founder is as old as the cluster.
fn created_ms(scope: &Scope, catalog: &Catalog, dnode: &DnodeStatus) -> i64 {
    catalog.nodes.dnodes.get(&dnode.id).map_or(0, |listed| listed.created_ms).max(scope.cluster.node().created_ms)
}

fn kib(bytes: u64) -> u64 {
    bytes.div_ceil(1024)
}

fn surveyed(scope: Scope, rows: fn(&Scope, &Catalog, &ClusterStatus) -> Vec<Row>) -> RowStream {
    let rows = async move {
        let status = scope.cluster.survey().await;
        Ok(rows(&scope, &scope.cluster.catalog(), &status))
    };
    stream::once(rows).boxed_local()
}

fn per_vgroup(scope: Scope, rows: fn(&Database, VgroupId, &[VnodeStatus]) -> Vec<Row>) -> RowStream {
    let requests = stream::iter(scope.vgroups()).map(move |(database, id)| {
        let cluster = scope.cluster.clone();
        async move { Ok(rows(&database, id, &cluster.vnodes(id).await)) }
    });
    requests.buffered(STATUS_REQUESTS_IN_FLIGHT).boxed_local()
}
