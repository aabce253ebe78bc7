//! Reads a vnode's stored rows for a consumer that starts from them: table by table, each in order of time.
//!
//! Invariant: a read stops only between two timestamps, so a [`Cursor`] skips no row and repeats none.

use std::rc::Rc;

use tidemill_core::catalog::topic::{Cursor, Subject};
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::{ScanColumn, ScanSpec, TableSelection};
use tidemill_core::schema::ColumnDef;
use tidemill_core::{Batch, ColumnId, Result, TimeRange};

use super::rows::{Cells, Run};
use super::{Input, Part, Plan, Tables};
use crate::{Edges, Vnode};

/// Of rows before they are filtered, for one read.
const READ_BYTES: usize = 2 << 20;
/// What looking at a table counts for, even if it has no rows.
const TABLE_BYTES: usize = 256;
const TABLES_AT_ONCE: usize = 256;

impl Plan {
    /// Appends some of what follows the cursor, and returns where to go on. `None` once there is no more.
    pub async fn add_stored(
        &self,
        vnode: &dyn Vnode,
        tables: &mut Tables<'_>,
        cursor: Cursor,
        parts: &mut Vec<Part>,
    ) -> Result<Option<Cursor>> {
        let ids = match self.subject {
            Subject::Database => vnode.tables(&TableSelection::All).await?,
            Subject::Children(supertable) => vnode.tables(&TableSelection::Children(supertable, None)).await?,
            Subject::Table(_, id) => vec![id],
        };
        // The notices go first, so that the rows of many small tables can share a block.
        let (mut blocks, mut read_bytes, mut rest) = (Vec::new(), 0, None);
        let ids = &ids[ids.partition_point(|&id| id < cursor.table)..];
        for (position, &id) in ids.iter().enumerate() {
            let from = cursor.from.filter(|_| id == cursor.table);
            if rest.is_some() || read_bytes >= READ_BYTES {
                rest.get_or_insert(Cursor { table: id, from });
                break;
            }
            if position.is_multiple_of(TABLES_AT_ONCE) {
                tables.in_hand = vnode.describe(&ids[position..ids.len().min(position + TABLES_AT_ONCE)]).await?;
            }
            read_bytes += TABLE_BYTES;
            let Some(table) = self.table(id, tables)? else { continue };
            let Some(schema) = tables.schema(&table) else { continue };
            if self.cargo.has_notices() && from.is_none() {
                parts.extend(tables.creation(&table).map(Part::Notice));
            }
            if !self.cargo.has_rows() {
                continue;
            }
            let own: Vec<&ColumnDef> = schema.columns.iter().collect();
            let range = TimeRange::new(from.unwrap_or(i64::MIN), i64::MAX);
            let spec = Rc::new(ScanSpec { columns: self.scanned(&own), range, descending: false });
            let (mut scan, mut last_time) = (vnode.scan(id, spec.clone(), Edges::Trimmed).await?, None);
            while let Some(block) = scan.advance().await? {
                if read_bytes >= READ_BYTES && last_time.is_some_and(|last| last < block.range.first) {
                    rest = Some(Cursor { table: id, from: Some(block.range.first) });
                    break;
                }
                let mut columns = Vec::new();
                for position in 0..spec.columns.len() {
                    columns.push(scan.read(position).await?);
                }
                let (batch, run) = (Batch::new(columns, block.rows), Run { table: table.clone(), rows: 0..block.rows });
                (read_bytes, last_time) = (read_bytes + batch.size_bytes(), Some(block.range.last));
                self.add_rows(Cells::Stored(&spec.columns, &batch), &[run], &own, &mut blocks)?;
                yield_if_needed().await;
            }
        }
        parts.append(&mut blocks);
        Ok(rest)
    }

    /// Those of a table's columns that the topic reads. The timestamp is always one, so that every row counts.
    fn scanned(&self, own: &[&ColumnDef]) -> Vec<ScanColumn> {
        let all = own.iter().map(|column| ScanColumn { id: column.id, physical: column.data_type.physical() });
        let is_read =
            |it: &ScanColumn| it.id == ColumnId::TIMESTAMP || self.inputs.contains(&Input::Column(it.id, it.physical));
        all.filter(|column| self.outputs.is_none() || is_read(column)).collect()
    }
}
