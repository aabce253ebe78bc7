//! A topic's notices in the JSON that TDengine's clients fetch with `fetch_json_meta`.

use serde_json::{Value as Json, json};
use tidemill_core::notice::Notice;
use tidemill_core::schema::{ColumnDef, Role, Schema, SchemaChange};
use tidemill_core::{DataType, Field, Physical, Value};

use super::types;

/// What only the SQL engine can spell.
pub struct Spelling {
    pub statement: fn(&Notice) -> String,
    pub literal: fn(&Value, DataType) -> String,
    pub plain: fn(&Value, DataType) -> Option<String>,
}

/// The form for a client that has asked for batches.
pub fn batch(notices: Vec<Json>) -> Json {
    json!({ "tmq_meta_version": "1.0", "metas": notices })
}

pub fn one(notice: &Notice, spelling: &Spelling) -> Json {
    match notice {
        Notice::CreateSupertable(name, schema) => creation(name, "super", schema),
        Notice::CreateTable(name, schema) => creation(name, "normal", schema),
        Notice::CreateChild { name, supertable, tags } => {
            let given = tags.iter().filter(|(_, value)| *value != Value::Null);
            let given: Vec<Json> = given.map(|(tag, value)| tag_value(tag, value, spelling)).collect();
            let child = json!({ "tableName": name, "using": supertable, "tagNum": tags.len(), "tags": given });
            joined(json!({ "type": "create", "tableType": "child", "createList": [] }), child)
        }
        Notice::AlterSupertable(name, change) => alteration(name, "super", change),
        Notice::AlterTable(name, change) => alteration(name, "normal", change),
        Notice::SetTag(name, tag, value) => json!({
            "type": "alter", "tableType": "child", "tableName": name, "alterType": 4,
            "colName": tag.name, "colType": types::id(tag.data_type),
            "colValue": (spelling.plain)(value, tag.data_type), "colValueNull": *value == Value::Null,
        }),
        Notice::DropSupertable(name) => json!({ "type": "drop", "tableType": "super", "tableName": name }),
        Notice::DropTable(name) => json!({ "type": "drop", "tableNameList": [name] }),
        Notice::Delete(..) => json!({ "type": "delete", "sql": (spelling.statement)(notice) }),
    }
}

fn creation(name: &str, kind: &str, schema: &Schema) -> Json {
    let column = |(position, column): (usize, &ColumnDef)| {
        joined(definition(column), json!({ "isPrimaryKey": schema.composite_key && position == 1 }))
    };
    let columns: Vec<Json> = schema.columns.iter().enumerate().map(column).collect();
    let tags: Vec<Json> = schema.tags.iter().map(definition).collect();
    json!({ "type": "create", "tableType": kind, "tableName": name, "columns": columns, "tags": tags })
}

fn definition(column: &ColumnDef) -> Json {
    json!({ "name": column.name, "type": types::id(column.data_type), "length": column.data_type.width() })
}

/// Clients put a string into their SQL as it is, so it comes as a literal. They quote JSON themselves.
fn tag_value(tag: &Field, value: &Value, spelling: &Spelling) -> Json {
    let value = match value {
        Value::Bool(value) => json!(value),
        Value::Int(value) => json!(value),
        Value::UInt(value) => json!(value),
        Value::Float(value) => json!(value),
        _ if tag.data_type == DataType::Json || tag.data_type.physical() != Physical::Bytes => {
            json!((spelling.plain)(value, tag.data_type))
        }
        _ => json!((spelling.literal)(value, tag.data_type)),
    };
    json!({ "name": tag.name, "type": types::id(tag.data_type), "value": value })
}

fn alteration(name: &str, kind: &str, change: &SchemaChange) -> Json {
    let number = |role: &Role, of_tag: u8, of_column: u8| if *role == Role::Tag { of_tag } else { of_column };
    let typed = |data_type: DataType| json!({ "colType": types::id(data_type), "colLength": data_type.width() });
    let (alter_type, column, details) = match change {
        SchemaChange::Add(role, spec) => (number(role, 1, 5), &spec.name, typed(spec.data_type)),
        SchemaChange::Drop(role, name) => (number(role, 2, 6), name, json!({})),
        SchemaChange::Widen(role, name, wider) => (number(role, 8, 7), name, typed(*wider)),
        SchemaChange::Rename { role, from, to } => (number(role, 3, 10), from, json!({ "colNewName": to })),
        SchemaChange::SetCompression(..) => unreachable!("no notice tells of compression"),
    };
    let keys =
        json!({ "type": "alter", "tableType": kind, "tableName": name, "alterType": alter_type, "colName": column });
    joined(keys, details)
}

fn joined(mut object: Json, more: Json) -> Json {
    if let (Json::Object(keys), Json::Object(more)) = (&mut object, more) {
        keys.extend(more);
    }
    object
}
