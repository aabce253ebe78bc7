//! A notice as the statement that makes the same change elsewhere.

use tidemill_core::notice::Notice;
use tidemill_core::schema::{Role, SchemaChange};

use crate::expr::text::{literal, quoted_name};
use crate::show::{definitions, list};

/// Names are not qualified, and times are numbers in the database's precision.
pub fn statement(notice: &Notice) -> String {
    match notice {
        Notice::CreateSupertable(name, schema) => {
            let (columns, tags) = (definitions(schema, &schema.columns, &[]), definitions(schema, &schema.tags, &[]));
            format!("CREATE STABLE IF NOT EXISTS {} ({columns}) TAGS ({tags})", quoted_name(name))
        }
        Notice::AlterSupertable(name, change) => format!("ALTER STABLE {} {}", quoted_name(name), action(change)),
        Notice::DropSupertable(name) => format!("DROP STABLE IF EXISTS {}", quoted_name(name)),
        Notice::CreateChild { name, supertable, tags } => {
            let names = list(tags.iter().map(|(tag, _)| quoted_name(&tag.name)));
            let values = list(tags.iter().map(|(tag, value)| literal(value, tag.data_type)));
            let (name, supertable) = (quoted_name(name), quoted_name(supertable));
            format!("CREATE TABLE IF NOT EXISTS {name} USING {supertable} ({names}) TAGS ({values})")
        }
        Notice::SetTag(name, tag, value) => {
            let value = literal(value, tag.data_type);
            format!("ALTER TABLE {} SET TAG {} = {value}", quoted_name(name), quoted_name(&tag.name))
        }
        Notice::CreateTable(name, schema) => {
            format!("CREATE TABLE IF NOT EXISTS {} ({})", quoted_name(name), definitions(schema, &schema.columns, &[]))
        }
        Notice::AlterTable(name, change) => format!("ALTER TABLE {} {}", quoted_name(name), action(change)),
        Notice::DropTable(name) => format!("DROP TABLE IF EXISTS {}", quoted_name(name)),
        Notice::Delete(name, range) => {
            let first = (range.first > i64::MIN).then(|| format!("_rowts >= {}", range.first));
            let last = (range.last < i64::MAX).then(|| format!("_rowts <= {}", range.last));
            let bounds = Vec::from_iter(first.into_iter().chain(last)).join(" AND ");
            format!("DELETE FROM {}{}{bounds}", quoted_name(name), if bounds.is_empty() { "" } else { " WHERE " })
        }
    }
}

fn action(change: &SchemaChange) -> String {
    let named = |role: &Role, name: &str| format!("{} {}", role.name().to_ascii_uppercase(), quoted_name(name));
    match change {
        SchemaChange::Add(role, spec) => format!("ADD {} {}", named(role, &spec.name), spec.data_type),
        SchemaChange::Drop(role, name) => format!("DROP {}", named(role, name)),
        SchemaChange::Widen(role, name, wider) => format!("MODIFY {} {wider}", named(role, name)),
        SchemaChange::Rename { role, from, to } => format!("RENAME {} {}", named(role, from), quoted_name(to)),
        SchemaChange::SetCompression(..) => unreachable!("no notice tells of compression"),
    }
}
