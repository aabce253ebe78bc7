//! One socket's open results. Each has a task on the query queue, which makes a block only when one is asked for.
//!
//! Invariant: a result is either read to its end or ends in an error. One that is killed, times out or is left unread
//! gives back its memory at once, and keeps only the error for its next fetch.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use ahash::AHashMap;
use futures_lite::StreamExt;
use serde_json::Value;
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Clock, Queue, Signal, Task, Turn, spawn, timeout, yield_if_needed};
use tidemill_core::{Batch, DataType, Field, Precision, Result, bail, error};
use tidemill_net::ws::block;
use tidemill_net::ws::reply::{self, Block};
use tidemill_sql::{BatchStream, Outcome, Session};

use crate::front::{Connection, Front};

const OPEN_MAX: usize = 256;
/// Batches are cut and joined to about this size, since each block costs a round trip.
const BLOCK_BYTES: usize = 512 << 10;

#[derive(Default)]
pub struct Results {
    last_id: Cell<u64>,
    open: RefCell<AHashMap<u64, Rc<OpenResult>>>,
}

pub enum Started {
    /// With the session as the statement left it.
    Finished {
        rows: u64,
        warnings: Vec<String>,
        session: Session,
    },
    Result(u64),
}

struct OpenResult {
    fields: Vec<Field>,
    precision: Precision,
    shelf: Rc<Shelf>,
    fetching: Turn,
    producer: Cell<Option<Task<()>>>,
}

/// Where a statement's task and its fetches meet.
#[derive(Default)]
struct Shelf {
    beginning: RefCell<Option<Beginning>>,
    is_wanted: Cell<bool>,
    block: RefCell<Option<(Block, Reservation)>>,
    /// What follows the block.
    end: OnceCell<Result<()>>,
    changed: Signal,
}

enum Beginning {
    Finished(Started),
    Rows(Vec<Field>, Precision),
}

impl Results {
    pub async fn start(
        &self,
        front: &Rc<Front>,
        connection: &Rc<Connection>,
        session: Session,
        sql: String,
    ) -> Result<Started> {
        let shelf = Rc::new(Shelf::default());
        let producer = spawn(Queue::Query, produce(front.clone(), connection.clone(), session, sql, shelf.clone()));
        shelf.changed.until(|| shelf.beginning.borrow().is_some() || shelf.end.get().is_some()).await;
        let (fields, precision) = match shelf.beginning.take() {
            Some(Beginning::Rows(fields, precision)) => (fields, precision),
            Some(Beginning::Finished(finished)) => return Ok(finished),
            None => return Err(shelf.end.get().cloned().and_then(Result::err).expect("it ended without beginning")),
        };
        let mut open = self.open.borrow_mut();
        if open.len() == OPEN_MAX {
            open.retain(|_, result| !matches!(result.shelf.end.get(), Some(Err(_))));
        }
        if open.len() == OPEN_MAX {
            bail!(INVALID_OPERATION, "this socket has {OPEN_MAX} open results; read some to their end, or close them");
        }
        self.last_id.update(|last| last + 1);
        let result =
            OpenResult { fields, precision, shelf, fetching: Turn::default(), producer: Some(producer).into() };
        open.insert(self.last_id.get(), Rc::new(result));
        Ok(Started::Result(self.last_id.get()))
    }

    fn find(&self, id: u64) -> Result<Rc<OpenResult>> {
        let result = self.open.borrow().get(&id).cloned();
        result
            .ok_or_else(|| error!(INTERNAL, "result {id} is not open: it has ended or was freed; run its query again"))
    }

    pub fn heading(&self, id: u64) -> Result<Value> {
        self.find(id).map(|result| reply::heading(id, &result.fields, result.precision))
    }

    /// Moves to the next block and describes it.
    pub async fn advance(&self, id: u64) -> Result<Value> {
        let result = self.find(id)?;
        let _turn = result.fetching.take().await;
        self.refill(id, &result.shelf).await?;
        let block = result.shelf.block.borrow();
        Ok(reply::fetched(id, &result.fields, block.as_ref().map(|(block, _)| block)))
    }

    pub async fn current_block(&self, id: u64) -> Result<Block> {
        let result = self.find(id)?;
        let _turn = result.fetching.take().await;
        let block = result.shelf.block.take().map(|(block, _)| block);
        block.ok_or_else(|| error!(INVALID_OPERATION, "result {id} has no block at hand; send `fetch` first"))
    }

    /// `None` is the end.
    pub async fn next_block(&self, id: u64) -> Result<Option<Block>> {
        let result = self.find(id)?;
        let _turn = result.fetching.take().await;
        self.refill(id, &result.shelf).await?;
        Ok(result.shelf.block.take().map(|(block, _)| block))
    }

    /// Leaves the next block on the shelf. A result that has none is closed.
    async fn refill(&self, id: u64, shelf: &Shelf) -> Result<()> {
        shelf.block.take();
        shelf.is_wanted.set(true);
        shelf.changed.raise();
        shelf.changed.until(|| shelf.block.borrow().is_some() || shelf.end.get().is_some()).await;
        match shelf.end.get() {
            Some(end) if shelf.block.borrow().is_none() => {
                self.free(id);
                end.clone()
            }
            _ => Ok(()),
        }
    }

    /// Stops the query. Clients also free results that have ended, so a missing one is no error.
    pub fn free(&self, id: u64) {
        let Some(result) = self.open.borrow_mut().remove(&id) else { return };
        drop(result.producer.take());
        result.shelf.finish(Err(error!(QUERY_KILLED, "the result was freed while it was being fetched")));
    }
}

impl Shelf {
    fn begin(&self, beginning: Beginning) {
        self.beginning.replace(Some(beginning));
        self.changed.raise();
    }

    fn finish(&self, end: Result<()>) {
        self.end.get_or_init(|| end);
        self.changed.raise();
    }
}

async fn produce(front: Rc<Front>, connection: Rc<Connection>, mut session: Session, sql: String, shelf: Rc<Shelf>) {
    let (clock, query) = (front.clock.as_ref(), front.queries.register(connection.id, &session, &sql));
    let work = async {
        let outcome = session.execute(&sql).await?;
        drop(sql);
        match outcome {
            Outcome::Affected { rows, warnings } => {
                shelf.begin(Beginning::Finished(Started::Finished { rows, warnings, session }));
                Ok(())
            }
            Outcome::Rows(rows) => {
                let types: Vec<_> = rows.fields.iter().map(|field| field.data_type).collect();
                shelf.begin(Beginning::Rows(rows.fields, rows.precision));
                supply(clock, &connection, &shelf, &types, rows.batches).await
            }
        }
    };
    shelf.finish(query.run(work).await);
    // A last block that `fetch` described may never be asked for.
    clock.sleep(front.patience().idle).await;
    shelf.block.take();
}

async fn supply(
    clock: &dyn Clock,
    connection: &Connection,
    shelf: &Shelf,
    types: &[DataType],
    mut batches: BatchStream,
) -> Result<()> {
    let (mut batch, mut next_row, mut has_ended) = (Batch::default(), 0, false);
    let (mut batch_memory, idle) = (connection.charge(0), connection.patience().idle);
    while !has_ended {
        if timeout(clock, idle, shelf.changed.until(|| shelf.is_wanted.get())).await.is_none() {
            bail!(TIMED_OUT, "the result was left unread for {idle:?}; run its query again");
        }
        let (mut gathered, mut room) = (Batch::empty(types.iter().copied()), BLOCK_BYTES);
        while room > 0 && !has_ended {
            if next_row < batch.rows {
                let row_bytes = batch_memory.bytes().div_ceil(batch.rows).max(1);
                let rows = room.div_ceil(row_bytes).min(batch.rows - next_row);
                gathered.extend_from(&batch, next_row..next_row + rows);
                (next_row, room) = (next_row + rows, room.saturating_sub(rows * row_bytes));
                continue;
            }
            yield_if_needed().await;
            let next = batches.try_next().await?;
            (has_ended, batch, next_row) = (next.is_none(), next.unwrap_or_default(), 0);
            batch_memory.resize(batch.size_bytes());
        }
        if gathered.rows > 0 {
            let (mut bytes, mut memory) = (Vec::new(), connection.charge(0));
            block::encode(types, &gathered, &mut bytes)?;
            connection.admit(&mut memory, bytes.len()).await?;
            shelf.block.replace(Some((Block { bytes, rows: gathered.rows }, memory)));
            shelf.is_wanted.set(false);
            shelf.changed.raise();
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_lite::future::{block_on, poll_once};
    use futures_lite::stream;
    use tidemill_core::memory::MemoryPool;
    use tidemill_core::runtime::ManualClock;
    use tidemill_core::{Code, Values};

    use super::*;
    use crate::front::connection::{Connections, Limits};

    #[test]
    fn blocks_are_made_on_demand_until_nobody_asks() {
        let (memory, clock) = (MemoryPool::new("requests", 1 << 24), Rc::new(ManualClock::new(0)));
        let connections = Rc::new(Connections::new(0, clock.clone(), memory.clone(), Limits::default()));
        let (connection, shelf) = (connections.open(([127, 0, 0, 1], 1).into(), false).unwrap(), Shelf::default());
        let endless = stream::repeat_with(|| Ok(Batch::new(vec![Values::Int(vec![7; 1000]).into()], 1000)));
        let mut supplying = pin!(supply(&*clock, &connection, &shelf, &[DataType::BigInt], endless.boxed_local()));
        let at_rest = memory.used();
        assert!(block_on(poll_once(&mut supplying)).is_none() && memory.used() == at_rest);

        shelf.is_wanted.set(true);
        assert!(block_on(poll_once(&mut supplying)).is_none());
        assert_eq!(shelf.block.take().unwrap().0.rows, BLOCK_BYTES / size_of::<i64>());
        clock.advance(connection.patience().idle);
        assert_eq!((block_on(supplying).unwrap_err().code, memory.used()), (Code::TIMED_OUT, at_rest));
    }
}
