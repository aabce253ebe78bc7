//! Asks a vnode which tables and blocks it has, a bounded batch at a time.

use std::rc::Rc;

use futures_util::stream::{self, LocalBoxStream};
use futures_util::{StreamExt, TryStreamExt};
use rkyv::util::AlignedVec;
use rkyv::{Archive, Deserialize, Serialize, rancor};
use tidemill_core::frame::Frame;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::{ScanSpec, TableSelection};
use tidemill_core::table::TableMeta;
use tidemill_core::{Batch, DataType, Error, Result, TableId, TimeRange, Value, Values, VgroupId, error};

use crate::{BatchStream, Cluster, Edges, Fragment, Vnode};

const TABLES_PER_BATCH: usize = 1024;

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Request {
    /// A row for each table: its id and its archived [`TableMeta`].
    Tables(TableSelection),
    /// A row for each block of these tables within the range: how many rows it has.
    Blocks(Vec<TableId>, TimeRange),
}

pub fn tables(
    cluster: &dyn Cluster,
    vgroup: VgroupId,
    selection: TableSelection,
) -> LocalBoxStream<'static, Result<Vec<(TableId, TableMeta)>>> {
    let decode = |batch: Batch| {
        let mut aligned: AlignedVec = AlignedVec::new();
        let mut table = |row: usize| {
            aligned.clear();
            aligned.extend_from_slice(batch.columns[1].value(row).as_bytes().unwrap_or_default());
            let meta = rkyv::from_bytes::<_, rancor::Failure>(&aligned).ok()?;
            Some((TableId(batch.columns[0].ints()[row] as u32), meta))
        };
        (0..batch.rows)
            .map(|row| table(row).ok_or_else(|| error!(BAD_MESSAGE, "a vnode listed a malformed table")))
            .collect()
    };
    request(cluster, vgroup, Request::Tables(selection)).map(move |batch| decode(batch?)).boxed_local()
}

/// Calls `visit` with the number of rows in each block that the tables have within the range.
pub async fn block_rows(
    cluster: &dyn Cluster,
    vgroup: VgroupId,
    tables: Vec<TableId>,
    range: TimeRange,
    mut visit: impl FnMut(u64),
) -> Result<()> {
    let mut batches = request(cluster, vgroup, Request::Blocks(tables, range));
    while let Some(batch) = batches.try_next().await? {
        batch.columns[0].ints().iter().for_each(|&rows| visit(rows as u64));
    }
    Ok(())
}

fn request(cluster: &dyn Cluster, vgroup: VgroupId, request: Request) -> BatchStream {
    cluster.run_fragment(vgroup, Frame::new(&Fragment::Listing(request)))
}

/// Answers a request on the vnode's own core.
pub fn execute(request: Request, vnode: Rc<dyn Vnode>) -> BatchStream {
    match request {
        Request::Tables(selection) => {
            let batches = async move {
                let chunks = stream::iter(vnode.tables(&selection).await?).chunks(TABLES_PER_BATCH);
                Ok::<_, Error>(chunks.then(move |ids| describe(vnode.clone(), ids)))
            };
            stream::once(batches).try_flatten().boxed_local()
        }
        Request::Blocks(tables, range) => {
            let spec = Rc::new(ScanSpec { columns: Vec::new(), range, descending: false });
            let chunks = stream::iter(tables).chunks(TABLES_PER_BATCH);
            chunks.then(move |ids| count_blocks(vnode.clone(), ids, spec.clone())).boxed_local()
        }
    }
}

async fn describe(vnode: Rc<dyn Vnode>, ids: Vec<TableId>) -> Result<Batch> {
    let mut batch = Batch::empty([DataType::BigInt, DataType::Blob]);
    for (id, meta) in vnode.describe(&ids).await? {
        let archived = rkyv::to_bytes::<rancor::Failure>(&*meta).expect("a table's description is small");
        batch.push_row(&[Value::Int(id.0.into()), Value::Bytes(archived.into_vec())]);
    }
    Ok(batch)
}

async fn count_blocks(vnode: Rc<dyn Vnode>, tables: Vec<TableId>, spec: Rc<ScanSpec>) -> Result<Batch> {
    let mut counts = Vec::new();
    for table in tables {
        let mut cursor = vnode.scan(table, spec.clone(), Edges::Trimmed).await?;
        while let Some(block) = cursor.advance().await? {
            counts.push(block.rows as i64);
            yield_if_needed().await;
        }
    }
    let rows = counts.len();
    Ok(Batch::new(vec![Values::Int(counts).into()], rows))
}
