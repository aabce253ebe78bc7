//! Several nodes as one cluster.

use std::ops::{Deref, DerefMut};

use serde_json::json;

use super::{Server, wait_for, wait_until};

/// It dereferences to its nodes. The one at position `n` is dnode `n + 1`.
pub struct Cluster(pub Vec<Server>);

impl Cluster {
    pub const FLAGS: [&str; 4] = ["--cores", "2", "--memory", "512MiB"];

    /// Three nodes, each with an mnode.
    pub fn start() -> Self {
        let mut cluster = Self(vec![Server::start_with(&Self::FLAGS)]);
        for id in 2..=3 {
            cluster.add_node();
            cluster[0].sql(&format!("CREATE MNODE ON DNODE {id}"));
        }
        cluster
    }

    /// A node that has not run yet, and is told of the first.
    pub fn newcomer(&self) -> Server {
        Server::stopped(&[&Self::FLAGS[..], &["--first-ep", &self[0].endpoint()]].concat())
    }

    pub fn add_node(&mut self) {
        let mut node = self.newcomer();
        self[0].sql(&format!("CREATE DNODE '{}'", node.endpoint()));
        node.restart();
        self.push(node);
    }

    /// Waits until every node is online, every replica serves, and no transaction is open.
    pub fn wait_until_whole(&self) {
        wait_until("the cluster to be whole", || {
            let mnodes = self[0].sql("SELECT role FROM information_schema.ins_mnodes");
            mnodes.as_array().unwrap().iter().all(|row| row[0] == "leader" || row[0] == "follower")
                && self.iter().all(|node| {
                    node.sql("SHOW TRANSACTIONS") == json!([]) && node.sql("SHOW CLUSTER ALIVE") == json!([[1]])
                })
        });
    }

    /// The position of the node that leads a vgroup.
    pub fn leader_of(&self, vgroup: u32) -> usize {
        self.position(&format!(
            "SELECT dnode_id FROM information_schema.ins_vnodes WHERE vgroup_id = {vgroup} AND status = 'leader'"
        ))
    }

    /// The statement passes over a replica that does not serve yet, so it may take more than one.
    pub fn balance_until_led_by(&self, at: usize, vgroups: &[u32]) {
        wait_until("the leaders to move", || {
            self[at].try_sql("BALANCE VGROUP LEADER").is_ok() && vgroups.iter().all(|&id| self.leader_of(id) == at)
        });
    }

    pub fn leading_mnode(&self) -> usize {
        self.position("SELECT id FROM information_schema.ins_mnodes WHERE role = 'leader'")
    }

    fn position(&self, sql: &str) -> usize {
        wait_for("a leader", || self[0].sql(sql)[0][0].as_u64()) as usize - 1
    }
}

impl Server {
    pub fn endpoint(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }
}

impl Deref for Cluster {
    type Target = Vec<Server>;

    fn deref(&self) -> &Vec<Server> {
        &self.0
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Vec<Server> {
        &mut self.0
    }
}
