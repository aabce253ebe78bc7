//! The levels of RETENTIONS as days go by: each equals its function over the rows, before and after those expire.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tidemill_core::catalog::{Database, Retention, Rollup, Supertable};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::Clock;
use tidemill_core::scan::{ScanColumn, ScanSpec};
use tidemill_core::schema::{ColumnSpec, Schema};
use tidemill_core::table::{TableKind, TableMeta};
use tidemill_core::testing::{Rng, seed};
use tidemill_core::write::{Target, WriteBuilder};
use tidemill_core::{ColumnId, DataType, Physical, Result, SupertableId, TableId, TimeRange, Value, VgroupId};
use tidemill_storage::log::Members;
use tidemill_storage::{Import, Store};

use crate::driver::World;

const HOUR: i64 = 3_600_000;
const DAY: i64 = 24 * HOUR;
/// Each level's length and keep.
const LEVELS: [(i64, i64); 3] = [(0, DAY), (HOUR / 4, 3 * DAY), (6 * HOUR, 6 * DAY)];
const SUPERTABLE: SupertableId = SupertableId(99);
const VALUES: ScanColumn = ScanColumn { id: ColumnId(1), physical: Physical::Float };

fn with_rollup(mut database: Database, rollup: Rollup) -> Arc<Database> {
    let level = |(length, keep)| Retention {
        length_seconds: (length / 1000i64) as u32,
        keep_minutes: (keep / 60_000i64) as u32,
    };
    let options = &mut database.options;
    (options.retentions, options.keep_minutes, options.duration_minutes) = (LEVELS.map(level).into(), [1440; 3], 720);
    (options.min_rows, options.max_rows) = (10, 200);
    let columns = vec![ColumnSpec::new("ts", DataType::Timestamp), ColumnSpec::new("v", DataType::Double)];
    let supertable = Supertable {
        id: SUPERTABLE,
        name: "s".to_owned(),
        created_ms: 0,
        updated_ms: 0,
        schema: Schema::new(columns, vec![ColumnSpec::new("t", DataType::Int)], false).unwrap(),
        comment: None,
        is_virtual: false,
        indexes: Vec::new(),
        rollup: Some(rollup),
    };
    database.supertables = [("s".to_owned(), Arc::new(supertable))].into();
    Arc::new(database)
}

fn expected(rows: &BTreeMap<i64, Option<f64>>, rollup: Rollup, length: i64, range: TimeRange) -> Vec<(i64, Value)> {
    let mut buckets = BTreeMap::<i64, Vec<f64>>::new();
    rows.iter().for_each(|(time, value)| buckets.entry(time / length * length).or_default().extend(value));
    let result = |values: &[f64]| {
        let (values, count) = (values.iter().copied(), values.len() as f64);
        let result = values.reduce(|earlier, later| match rollup {
            Rollup::Avg | Rollup::Sum => earlier + later,
            Rollup::Min => earlier.min(later),
            Rollup::Max => earlier.max(later),
            Rollup::First => earlier,
            Rollup::Last => later,
        });
        result.map_or(Value::Null, |it| Value::Float(if rollup == Rollup::Avg { it / count } else { it }))
    };
    buckets.iter().filter(|(time, _)| range.contains(**time)).map(|(&time, values)| (time, result(values))).collect()
}

async fn found(
    store: &Store,
    table: TableId,
    level: usize,
    range: TimeRange,
    descending: bool,
) -> Result<Vec<(i64, Value)>> {
    let columns = vec![ScanColumn { id: ColumnId::TIMESTAMP, physical: Physical::Int }, VALUES];
    let (mut scan, mut rows) =
        (store.scan_level(table, Rc::new(ScanSpec { columns, range, descending }), level), Vec::new());
    while let Some(block) = scan.advance().await? {
        let (times, values, at) = (scan.read(0).await?, scan.read(1).await?, if descending { 0 } else { rows.len() });
        rows.splice(at..at, (0..block.rows).map(|row| (times.ints()[row], values.value(row))));
    }
    Ok(rows)
}

fn live_through_days(rollup: Rollup, steps: usize, mut rng: Rng) {
    let world = World::new(rng.u64(..));
    let outcome = world.clone().finish(async move |life| {
        let (vnode, mut rows) = (&life.vnode, BTreeMap::new());
        let database = with_rollup(Database::clone(&vnode.store().database()), rollup);
        vnode.set_database(database.clone(), SUPERTABLE);
        let kind = TableKind::Child { supertable: SUPERTABLE, composite_key: false, tags: Default::default() };
        let meta = TableMeta { name: "t".to_owned(), created_ms: 0, ttl_days: 0, kind, extras: None };
        let table = vnode.mutate(Frame::new(&Mutation::CreateTables(vec![(meta, false)]))).await?.all_tables()?[0];
        for step in 0..steps {
            let (now, mut write) = (world.clock.now_ms(), WriteBuilder::default());
            let section = write.add_section();
            let section = write.section(section);
            let (slot, column) = (section.add_table(Target::Known(table)), section.column(VALUES.id, VALUES.physical));
            for _ in 0..300 {
                let time = (now / 60_000 - rng.i64(0..1400)) * 60_000;
                let value = (rng.u8(..4) > 0).then(|| f64::from(rng.i16(..)) / 4.0);
                section.start_row(slot, time);
                section.set(column, &value.map_or(Value::Null, Value::Float));
                rows.insert(time, value);
            }
            vnode.mutate(write.finish()).await?;
            // Whole buckets of any age, or else any of the rows that still live.
            let old = (now / LEVELS[2].0 - rng.i64(0..20)) * LEVELS[2].0;
            let recent = now - rng.i64(0..DAY);
            let deleted = [TimeRange::new(old, old + LEVELS[2].0 - 1), TimeRange::new(recent, recent + HOUR)][step % 2];
            vnode.mutate(Frame::new(&Mutation::Delete(vec![table], deleted))).await?;
            rows.retain(|&time, _| !deleted.contains(time));
            if rng.bool() {
                vnode.flush().await?;
            }

            world.clock.advance(Duration::from_millis(rng.u64(0..DAY as u64)));
            world.disk.fail_one_call_in(Some(20));
            if let Some(last) = vnode.store().due_for_rollup().filter(|_| vnode.store().cached_bytes() == 0) {
                vnode.store().roll_up(last).await.ok();
            }
            world.disk.fail_one_call_in(None);
            vnode.trim().await?;
            // Rows that were still in memory are due only now.
            vnode.flush().await?;
            vnode.trim().await?;
            let now = world.clock.now_ms();
            assert_eq!(vnode.store().due_for_rollup(), None, "raw rows stayed");

            let reopened = Store::open(world.resources(), vnode.group().id(), database.clone(), Err).await?;
            let copy = copy_of(&world, &reopened, VgroupId(100 + step as u32)).await?;
            for (level, (length, keep)) in LEVELS.into_iter().enumerate().skip(1) {
                for store in [vnode.store(), &reopened, &copy] {
                    let some = TimeRange::spanning(&[now - rng.i64(0..keep), now - rng.i64(0..keep)]);
                    for (asked, kept) in [(TimeRange::ALL, TimeRange::new(now - keep, i64::MAX)), (some, some)] {
                        let found = found(store, table, level, asked, rng.bool()).await?;
                        assert_eq!(
                            found,
                            expected(&rows, rollup, length, kept),
                            "{rollup:?}, step {step}, level {level}"
                        );
                    }
                }
            }
        }
        world.clock.advance(Duration::from_millis(7 * DAY as u64));
        vnode.trim().await?;
        // A file whose removal failed waits for the next start.
        Store::open(world.resources(), vnode.group().id(), database, Err).await?.empty_trash().await;
        let is_left = |(path, _): &(std::path::PathBuf, usize)| {
            path.extension().is_some_and(|it| it == "seg")
                && path.parent().unwrap().ends_with(vnode.group().id().to_string())
        };
        assert_eq!(world.disk.files().into_iter().find(is_left), None);
        Ok(())
    });
    outcome.unwrap();
}

/// As a new replica gets it.
pub async fn copy_of(world: &World, store: &Store, vgroup: VgroupId) -> Result<Store> {
    let resources = world.resources();
    Store::create(&resources, vgroup, 1, Members::default()).await?;
    let copy = Store::open(resources, vgroup, store.database(), Err).await?;
    let (mut export, mut import) = (store.export(), Import::default());
    while let Some(piece) = export.next().await? {
        copy.import(&mut import, &piece).await?;
    }
    copy.restore(&import).await.map(|()| copy)
}

#[test]
fn each_level_equals_its_function_until_its_own_keep_ends() {
    let mut rng = Rng::with_seed(seed());
    for rollup in Rollup::ALL {
        live_through_days(rollup, if rollup == Rollup::Avg { 20 } else { 6 }, rng.fork());
    }
}
