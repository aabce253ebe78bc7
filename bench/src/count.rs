//! Counts back the rows that were acknowledged.

use tidemill_net::driver::Client;

use crate::Failure;
use crate::encoder::literal::quoted;
use crate::node::Node;
use crate::plan::Load;
use crate::report::Tally;
use tidemill_core::Code;

/// The rows that the load's supertables hold within its span of time.
pub fn stored(node: &Node, load: &Load) -> Result<u64, Failure> {
    let (mut client, mut total) = (node.connect()?, 0);
    for workload in &load.workloads {
        let span = workload.span();
        let mut add = |table: &str| {
            let (table, first, last) = (quoted(table), span.first, span.last);
            count(&mut client, &format!("SELECT count(*) FROM {table} WHERE _rowts BETWEEN {first} AND {last}"))
                .map(|rows| total += rows)
        };
        match workload.is_plain {
            true => load.tables.clone().try_for_each(|table| add(&workload.table_name(table)))?,
            false => add(&workload.supertable)?,
        }
    }
    Ok(total)
}

fn count(client: &mut Client, sql: &str) -> Result<u64, Failure> {
    match client.query(sql).and_then(|rows| rows.gather()) {
        Ok(batch) => Ok(batch.columns[0].ints().iter().sum::<i64>() as u64),
        // Lines have yet to make it.
        Err(error) if [Code::NO_SUCH_TABLE, Code::NO_SUCH_SUPERTABLE].contains(&error.code) => Ok(0),
        Err(error) => Err(format!("cannot count the rows: {error}").into()),
    }
}

/// Says what the counts from before and after the writes show.
pub fn judge(before: u64, after: u64, tally: &Tally) -> Result<String, Failure> {
    let (acknowledged, new) = (tally.rows, after.saturating_sub(before));
    // A request that failed may have been stored, and a row that was there may have been overwritten.
    if !(acknowledged.max(before)..=before + acknowledged + tally.failed_rows).contains(&after) {
        let counts = format!("{acknowledged} rows were acknowledged, but the count went from {before} to {after}");
        return Err(format!("the check failed: {counts}").into());
    }
    Ok(match acknowledged.saturating_sub(new) {
        0 => format!("Counted back {new} rows, of {acknowledged} acknowledged"),
        rest => format!(
            "Counted back {new} new rows, of {acknowledged} acknowledged. The other {rest} cannot be told from the \
             {before} that their span of time held before; start at another time for an exact check"
        ),
    })
}
