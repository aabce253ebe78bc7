//! SHOW TABLE DISTRIBUTED.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use tidemill_core::scan::TableSelection;
use tidemill_core::{Result, TimeRange, bail};

use super::TEXT;
use crate::names::Relation;
use crate::{Rows, Session, listing};

impl Session {
    /// How a table's rows are spread over blocks, in files and in memory.
    pub(super) async fn distribution(&self, name: &str, relation: &Relation) -> Result<Rows> {
        let (database, selection) = match relation {
            Relation::Super(database, supertable) => (database, TableSelection::Children(supertable.id, None)),
            Relation::Table(table) => (&table.database, TableSelection::Named(vec![name.to_owned()])),
            _ => bail!(INVALID_OPERATION, "`{name}` stores no rows, so it has no blocks"),
        };
        let of_vgroup = async |vgroup| -> Result<Blocks> {
            let (mut blocks, mut listed) =
                (Blocks::default(), listing::tables(&*self.cluster, vgroup, selection.clone()));
            while let Some(tables) = listed.try_next().await? {
                blocks.tables += tables.len();
                let ids = tables.into_iter().map(|(id, _)| id).collect();
                listing::block_rows(&*self.cluster, vgroup, ids, TimeRange::ALL, |rows| {
                    *blocks.by_rows.entry(rows).or_default() += 1
                })
                .await?;
            }
            Ok(blocks)
        };
        let vgroups = try_join_all(database.vgroups.iter().map(|vgroup| of_vgroup(vgroup.id))).await?;
        let lines = distribution_lines(&vgroups, database.options.max_rows.into());
        Ok(Rows::ready(&[("_block_dist", TEXT)], &lines.into_iter().map(|line| vec![line.into()]).collect::<Vec<_>>()))
    }
}

/// One vgroup's share of a table.
#[derive(Default)]
struct Blocks {
    tables: usize,
    /// How many blocks have each number of rows.
    by_rows: BTreeMap<u64, u64>,
}

fn distribution_lines(vgroups: &[Blocks], max_rows: u64) -> Vec<String> {
    const BUCKETS: u64 = 8;
    let sizes = || vgroups.iter().flat_map(|vgroup| &vgroup.by_rows).map(|(&rows, &blocks)| (rows, blocks));
    let (blocks, rows) = sizes().fold((0, 0), |total, (rows, blocks)| (total.0 + blocks, total.1 + rows * blocks));
    let (least, most) = (sizes().map(|size| size.0).min().unwrap_or(0), sizes().map(|size| size.0).max().unwrap_or(0));
    let tables: usize = vgroups.iter().map(|vgroup| vgroup.tables).sum();
    let mut lines = vec![
        format!(
            "Total_Blocks=[{blocks}] Total_Tables=[{tables}] Total_Vgroups=[{}]",
            vgroups.iter().filter(|vgroup| vgroup.tables > 0).count()
        ),
        format!(
            "Block_Rows=[{rows}] MinRows=[{least}] MaxRows=[{most}] AvgRows=[{}]",
            rows.checked_div(blocks).unwrap_or(0)
        ),
    ];
    let width = max_rows.max(most).div_ceil(BUCKETS);
    lines.extend((1..=BUCKETS).map(|bucket| {
        let within: u64 = sizes().filter(|(rows, _)| rows.div_ceil(width) == bucket).map(|(_, blocks)| blocks).sum();
        format!("{:04} | {within} ({:.2}%)", bucket * width, 100.0 * within as f64 / blocks.max(1) as f64)
    }));
    lines
}
