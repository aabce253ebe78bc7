//! Topics, their groups' offsets, and consumers. A user sees those of the topics that they may read.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tidemill_core::catalog::Database;
use tidemill_core::catalog::topic::Topic;

use super::{NULL, RowStream, Scope, SystemTable, big, int, long_text, ready, row, text, time};
use crate::topic::{GroupRequest, LogRequest, Member};

#[rustfmt::skip]
pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "ins_topics",
        columns: &[text("topic_name"), text("db_name"), time("create_time"), long_text("sql"), long_text("schema")],
        produce: topics,
    },
    SystemTable {
        name: "ins_subscriptions",
        columns: &[
            long_text("topic_name"), long_text("consumer_group"), int("vgroup_id"), text("consumer_id"), text("user"),
            text("fqdn"), text("offset"), big("rows"), big("lag"), big("log_begin"), big("log_end"),
        ],
        produce: subscriptions,
    },
    SystemTable {
        name: "perf_consumers",
        columns: &[
            text("consumer_id"), long_text("consumer_group"), long_text("client_id"), text("user"), text("fqdn"),
            text("status"), long_text("topics"), text("end_point"), time("up_time"), time("subscribe_time"),
            time("rebalance_time"), text("parameters"), time("poll_time"),
        ],
        produce: consumers,
    },
];

fn visible(scope: &Scope) -> impl Iterator<Item = (&Arc<Database>, &Arc<Topic>)> {
    scope.rights.catalog.topics().filter(|(database, topic)| scope.rights.require_topic(database, &topic.name).is_ok())
}

fn consumer_id(member: &Member) -> String {
    format!("{:#x}", member.id)
}

fn topics(scope: Scope) -> RowStream {
    ready(visible(&scope).map(|(database, it)| row![&it.name, &database.name, it.created_ms, &it.definition.sql, NULL]))
}

fn subscriptions(scope: Scope) -> RowStream {
    let rows = async move {
        let (members, mut rows) = (scope.cluster.ask_groups(GroupRequest::List).await?.members, Vec::new());
        for (database, topic) in visible(&scope).filter(|(_, topic)| !topic.groups.is_empty()) {
            let vgroups = topic.vgroups(database);
            let logs = join_all(vgroups.iter().map(|&vgroup| scope.cluster.read_log(vgroup, LogRequest::Bounds))).await;
            let logs: BTreeMap<_, _> =
                vgroups.iter().zip(logs).filter_map(|(id, log)| Some((*id, log.ok()?))).collect();
            for (group, vgroup) in topic.groups.keys().flat_map(|group| vgroups.iter().map(move |&id| (group, id))) {
                let holder = members
                    .iter()
                    .find(|it| it.group.as_ref() == Some(group) && it.shares.contains(&(topic.id, vgroup)));
                let (offset, log) = (topic.committed(group, vgroup), logs.get(&vgroup));
                rows.push(row![
                    &topic.name,
                    group,
                    vgroup.0,
                    holder.map(consumer_id),
                    holder.map(|member| &member.user),
                    holder.map(|member| &member.address),
                    offset.map(|it| format!("{}:{}", if it.stored.is_some() { "tsdb" } else { "wal" }, it.index)),
                    NULL,
                    offset.zip(log).map(|(offset, log)| log.end.0.saturating_sub(offset.index.0)),
                    log.map(|log| log.begin.0),
                    log.map(|log| log.end.0),
                ]);
            }
        }
        Ok(rows)
    };
    stream::once(rows).boxed_local()
}

fn consumers(scope: Scope) -> RowStream {
    let rows = async move {
        let (members, mut rows) = (scope.cluster.ask_groups(GroupRequest::List).await?.members, Vec::new());
        for member in &members {
            rows.extend(visible(&scope).filter(|(_, topic)| member.topics.contains(&topic.id)).map(|(_, topic)| {
                row![
                    consumer_id(member),
                    member.group.as_ref(),
                    &member.client_id,
                    &member.user,
                    &member.address,
                    "ready",
                    &topic.name,
                    &member.address,
                    member.subscribed_ms,
                    member.subscribed_ms,
                    NULL,
                    format!("session.timeout.ms={}", member.session_timeout_ms),
                    member.polled_ms,
                ]
            }));
        }
        Ok(rows)
    };
    stream::once(rows).boxed_local()
}
