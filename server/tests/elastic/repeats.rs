//! A statement whose reply is lost is repeated, and may then reach an mnode that has no receipt for it.

use tidemill_core::catalog::Catalog;
use tidemill_core::{Code, DnodeId, Result};
use tidemill_server::config::GivenPlacement;

use crate::cluster::{Cluster, Rows, execute};
use crate::with_cluster;

/// Restarts the only mnode as soon as any node has seen the statement's effect.
fn lose_reply(cluster: &Cluster, sql: &'static str, is_done: fn(&Catalog) -> bool) -> Result<Rows> {
    let sent = cluster.begin_on(DnodeId(2), async move |session| execute(session, sql.to_owned()).await);
    cluster.world.run_until("its effect", || is_done(&cluster.catalog()));
    assert!(sent.is_empty(), "the reply came first");
    cluster.cut_power(DnodeId::FOUNDER);
    cluster.start(DnodeId::FOUNDER);
    cluster.finish(&sent)
}

#[test]
fn a_transaction_that_has_ended_is_not_planned_again() {
    with_cluster(2, GivenPlacement::default(), |cluster| {
        cluster.sql("CREATE DATABASE d VGROUPS 1");
        let has_ended = |catalog: &Catalog| catalog.databases.is_empty() && catalog.transactions.is_empty();
        assert_eq!(lose_reply(cluster, "DROP DATABASE d", has_ended), Ok(Rows::new()));
    });
}

#[test]
fn a_change_in_doubt_is_not_refused_for_its_own_effect() {
    with_cluster(2, GivenPlacement::default(), |cluster| {
        let outcome = lose_reply(cluster, "CREATE DNODE '127.0.0.3:6030'", |catalog| catalog.nodes.dnodes.len() == 3);
        let refusal = outcome.unwrap_err();
        assert!(refusal.code == Code::UNAVAILABLE && refusal.message.contains("cannot tell"), "{refusal}");
    });
}
