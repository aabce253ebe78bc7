//! What a topic WITH META tells besides rows: the changes that a copy of its tables would have to make too.

use rkyv::{Archive, Deserialize, Serialize};

use crate::schema::{Schema, SchemaChange};
use crate::{Field, TimeRange, Value};

/// Each begins with the name of its table or supertable.
#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Notice {
    CreateSupertable(String, Schema),
    AlterSupertable(String, SchemaChange),
    DropSupertable(String),
    CreateChild { name: String, supertable: String, tags: Vec<(Field, Value)> },
    SetTag(String, Field, Value),
    CreateTable(String, Schema),
    AlterTable(String, SchemaChange),
    DropTable(String),
    Delete(String, TimeRange),
}
