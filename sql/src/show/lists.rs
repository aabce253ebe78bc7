//! The SHOW statements that list something, each as the query that it stands for.

use futures_util::future::join_all;
use tidemill_core::status::{ReplicaRole, VnodeStatus};
use tidemill_core::{DataType, Result, Value, bail};

use crate::expr::text::quoted;
use crate::names::suggestion;
use crate::{DnodeStatus, Rows, Session, system};

struct List {
    words: &'static str,
    columns: &'static str,
    table: &'static str,
    condition: &'static str,
    scope: Scope,
    /// The column that LIKE matches, by which the rows are also sorted.
    name: Option<&'static str>,
    /// The column that a number in the statement selects by.
    id: Option<&'static str>,
}

#[derive(PartialEq)]
enum Scope {
    Cluster,
    /// One database if the statement names it, and else all.
    AnyDatabase,
    /// The database named or selected.
    Database,
}

const fn all_of(words: &'static str, table: &'static str) -> List {
    List { words, columns: "*", table, condition: "true", scope: Scope::Cluster, name: None, id: None }
}

const fn names(words: &'static str, name: &'static str, table: &'static str, condition: &'static str) -> List {
    List { columns: name, name: Some(name), condition, scope: Scope::Database, ..all_of(words, table) }
}

const fn tables(words: &'static str, condition: &'static str) -> List {
    names(words, "table_name", "ins_tables", condition)
}

const fn databases(words: &'static str, condition: &'static str) -> List {
    List { scope: Scope::Cluster, ..names(words, "name", "ins_databases", condition) }
}

const fn variables(words: &'static str) -> List {
    List { columns: "name, value, scope, category, info", name: Some("name"), ..all_of(words, "ins_dnode_variables") }
}

const DISK_INFO: &str = "sum(wal) AS wal_kib, sum(data1) AS data1_kib, sum(data2) AS data2_kib, sum(data3) AS data3_kib, \
                         sum(table_meta) AS table_meta_kib";

const LISTS: &[List] = &[
    databases("DATABASES", "true"),
    databases("USER DATABASES", "create_time IS NOT NULL"),
    databases("SYSTEM DATABASES", "create_time IS NULL"),
    names("STABLES", "stable_name", "ins_stables", "true"),
    tables("TABLES", "type NOT LIKE 'VIRTUAL%'"),
    tables("NORMAL TABLES", "type = 'NORMAL_TABLE'"),
    tables("CHILD TABLES", "type = 'CHILD_TABLE'"),
    tables("VTABLES", "type LIKE 'VIRTUAL%'"),
    tables("NORMAL VTABLES", "type = 'VIRTUAL_NORMAL_TABLE'"),
    tables("CHILD VTABLES", "type = 'VIRTUAL_CHILD_TABLE'"),
    names("VIEWS", "view_name", "ins_views", "true"),
    List { scope: Scope::Database, ..all_of("VGROUPS", "ins_vgroups") },
    List { scope: Scope::AnyDatabase, ..all_of("VNODES", "ins_vnodes") },
    List { id: Some("dnode_id"), ..all_of("VNODES ON DNODE", "ins_vnodes") },
    List { scope: Scope::Database, columns: DISK_INFO, ..all_of("DISK_INFO", "ins_disk_usage") },
    variables("VARIABLES"),
    variables("CLUSTER VARIABLES"),
    variables("LOCAL VARIABLES"),
    List { columns: "*", id: Some("dnode_id"), ..variables("DNODE VARIABLES") },
    all_of("CLUSTER", "ins_cluster"),
    all_of("DNODES", "ins_dnodes"),
    all_of("MNODES", "ins_mnodes"),
    all_of("QNODES", "ins_qnodes"),
    all_of("SNODES", "ins_snodes"),
    all_of("USERS", "ins_users"),
    all_of("USERS FULL", "ins_users"),
    all_of("USER PRIVILEGES", "ins_user_privileges"),
    all_of("GRANTS", "ins_grants"),
    all_of("LICENCES", "ins_grants"),
    List { columns: "name", ..all_of("FUNCTIONS", "ins_functions") },
    all_of("TOPICS", "ins_topics"),
    all_of("SUBSCRIPTIONS", "ins_subscriptions"),
    List { scope: Scope::AnyDatabase, ..all_of("STREAMS", "ins_streams") },
    List { scope: Scope::AnyDatabase, ..all_of("TSMAS", "ins_tsmas") },
    List { scope: Scope::AnyDatabase, ..all_of("RSMAS", "ins_rsmas") },
    all_of("COMPACTS", "ins_compacts"),
    List { id: Some("compact_id"), ..all_of("COMPACT", "ins_compacts") },
    all_of("QUERIES", "perf_queries"),
    all_of("CONNECTIONS", "perf_connections"),
    all_of("APPS", "perf_apps"),
    all_of("CONSUMERS", "perf_consumers"),
    all_of("TRANSACTIONS", "perf_trans"),
    List { id: Some("id"), ..all_of("TRANSACTION", "perf_trans") },
];

/// What TDengine lists and Tidemill has no notion of.
const UNSUPPORTED: [&str; 14] = [
    "ANODES",
    "ANODES FULL",
    "ARBGROUPS",
    "BNODES",
    "CLUSTER MACHINES",
    "ENCRYPTIONS",
    "GRANTS FULL",
    "GRANTS LOGS",
    "MOUNTS",
    "RETENTION",
    "RETENTIONS",
    "SCAN",
    "SCANS",
    "SCORES",
];

impl Session {
    pub(super) async fn show_list(
        &self,
        words: &str,
        database: Option<String>,
        id: Option<u64>,
        like: Option<String>,
    ) -> Result<Rows> {
        let list = match LISTS.iter().find(|list| list.words == words) {
            Some(list) => list,
            None if words == "CLUSTER ALIVE" => return self.alive(None).await,
            None if words == "ALIVE" => return self.alive(Some(self.database_name(database.as_deref())?)).await,
            None if UNSUPPORTED.contains(&words) => bail!(UNSUPPORTED, "SHOW {words} is not supported"),
            None => bail!(SYNTAX, "there is no SHOW {words}{}", suggestion(words, LISTS.iter().map(|list| list.words))),
        };
        let owner =
            system::DATABASES.into_iter().find(|owner| system::table(owner, list.table).is_ok()).unwrap_or_default();
        let mut sql = format!("SELECT {} FROM {owner}.{} WHERE {}", list.columns, list.table, list.condition);
        if list.scope == Scope::Database || database.is_some() {
            let database = self.database_name(database.as_deref())?;
            if list.scope == Scope::Cluster {
                bail!(SYNTAX, "SHOW {words} takes no database");
            } else if !system::is_database(database) {
                self.user_database(Some(database))?;
            }
            sql += &format!(" AND db_name = {}", quoted(database));
        }
        match (list.id, id) {
            (Some(column), Some(id)) => sql += &format!(" AND {column} = {id}"),
            (None, None) if list.table == "ins_dnode_variables" => {
                sql += &format!(" AND dnode_id = {}", self.cluster.node().id)
            }
            (None, None) => {}
            _ => bail!(SYNTAX, "SHOW {words} takes {} id", if id.is_some() { "no" } else { "an" }),
        }
        match (list.name, like) {
            (Some(column), Some(pattern)) => {
                sql += &format!(" AND {column} LIKE {} ORDER BY {column}", quoted(&pattern))
            }
            (Some(column), None) => sql += &format!(" ORDER BY {column}"),
            (None, Some(_)) => bail!(SYNTAX, "SHOW {words} takes no LIKE; query {owner}.{} instead", list.table),
            (None, None) => {}
        }
        self.select_text(&sql).await
    }

    /// 1 if every replica of the database or cluster serves, 0 if no vgroup has a leader, and else 2.
    async fn alive(&self, database: Option<&str>) -> Result<Rows> {
        let databases = match database {
            Some(name) if system::is_database(name) => Vec::new(),
            Some(name) => vec![self.user_database(Some(name))?],
            None => self.cluster.catalog().databases.values().cloned().collect(),
        };
        let vgroups = databases.iter().flat_map(|database| &database.vgroups);
        let vnodes = join_all(vgroups.map(|vgroup| self.cluster.vnodes(vgroup.id))).await;
        let is_led =
            |vnodes: &Vec<VnodeStatus>| vnodes.iter().any(|it| it.role == ReplicaRole::Leader && it.fault.is_none());
        let mut is_whole = vnodes.iter().all(|vnodes| is_led(vnodes) && vnodes.iter().all(system::is_serving));
        if database.is_none() {
            let (catalog, survey) = (self.cluster.catalog(), self.cluster.survey().await);
            let has_joined = |id| catalog.nodes.dnodes.get(&id).is_some_and(|dnode| dnode.has_joined);
            is_whole &= survey.dnodes.iter().all(|dnode| dnode.offline_cause.is_none() || !has_joined(dnode.id));
            let votes =
                |dnode: &DnodeStatus| matches!(dnode.mnode, Some((ReplicaRole::Leader | ReplicaRole::Follower, _)));
            is_whole &= catalog.nodes.mnodes.iter().all(|&id| survey.dnodes.iter().any(|it| it.id == id && votes(it)));
        }
        let status = match is_whole {
            true => 1,
            false if vnodes.is_empty() || vnodes.iter().any(is_led) => 2,
            false => 0,
        };
        Ok(Rows::ready(&[("status", DataType::Int)], &[vec![Value::Int(status)]]))
    }
}
