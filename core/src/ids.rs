//! Identifiers. None is ever reused, so a stale one can miss but never name something else.

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($integer:ty)) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize, serde::Serialize, serde::Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $integer);

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

id!(DatabaseId(u64));
id!(SupertableId(u64));
id!(DnodeId(u32));
id!(VgroupId(u32));
id! {
    /// A child or normal table, unique within its vgroup.
    TableId(u32)
}
id! {
    /// A column or tag, unique within its schema. Its physical type never changes, so stored data needs no schema.
    ColumnId(u32)
}
id! {
    /// A position in a log. The first entry has index 1.
    LogIndex(u64)
}
id!(Term(u64));

impl DnodeId {
    /// The node that starts a cluster.
    pub const FOUNDER: Self = Self(1);
}

impl VgroupId {
    /// The Raft group of the mnodes. Real vgroups count from 1.
    pub const MNODE: Self = Self(0);
}

impl ColumnId {
    /// The key timestamp of every table.
    pub const TIMESTAMP: Self = Self(0);
    /// The second key column, in a table that has a composite key.
    pub const SECOND_KEY: Self = Self(1);
}

impl LogIndex {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
