//! Compares the tables with a map, through flushes, merges, restarts and damage.

use std::ops::{Bound, RangeBounds};
use std::path::Path;

use futures_lite::future::block_on;
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Disk, ManualClock, SimulatedDisk};
use tidemill_core::scan::{TagCondition, TagPath};
use tidemill_core::table::{TableChange, TableKind};
use tidemill_core::testing::{Rng, seeded_rng};
use tidemill_core::{Code, ColumnId, LogIndex, TimeRange, Value};

use super::*;
use crate::file::{Format, PAGE_BYTES, Trash};
use crate::{DataDirs, Memory, Settings};

const DAY_MS: i64 = 86_400_000;
const JSON: ColumnId = ColumnId(4);

type Model = BTreeMap<TableId, (TableMeta, Vec<Tombstone>)>;

struct Bench {
    disk: SimulatedDisk,
    resources: Rc<Resources>,
    tables: Tables,
    model: Model,
    last_file: u64,
    rng: Rng,
}

impl Bench {
    async fn new(mut rng: Rng) -> Self {
        let (disk, pool) = (SimulatedDisk::new(0), || MemoryPool::new("tests", 64 << 20));
        disk.create_dir(Path::new("/data")).await.unwrap();
        let settings = Settings {
            table_block_bytes: [200, 4000][rng.usize(..2)],
            table_cache_bytes_max: [20_000, 1 << 20][rng.usize(..2)],
            ..Settings::new(DataDirs::new("/data".into(), []))
        };
        let memory = Memory { cache_blocks: pool(), tables: pool(), queries: pool(), read_cache_bytes: 0 };
        let resources = Resources::new(Rc::new(disk.clone()), Rc::new(ManualClock::new(0)), settings, memory);
        let tables = Tables::load(&resources, &[], TableId(0), Err).await.unwrap();
        Self { disk, resources, tables, model: Model::new(), last_file: 0, rng }
    }

    fn create(&mut self, name: String) {
        let rng = &mut self.rng;
        let mut tags: Vec<_> = (1..4).map(|tag| (ColumnId(tag), value(rng, tag))).collect();
        tags.push((JSON, format!(r#"{{"k{}": {}}}"#, rng.u8(..2), rng.u8(..3)).into()));
        let (supertable, tags) = (SupertableId(rng.u64(..2)), tags.into_iter().collect());
        let kind = TableKind::Child { supertable, composite_key: rng.bool(), tags };
        let ttl_days = if rng.u8(..20) == 0 { rng.u32(1..9) } else { 0 };
        let table = TableMeta { name, created_ms: rng.i64(..DAY_MS).max(-DAY_MS), ttl_days, kind, extras: None };
        self.model.insert(self.tables.create(&table), (table, Vec::new()));
    }

    async fn change(&mut self, index: u64) {
        let (id, name) = (TableId(self.rng.u32(..=self.tables.next_id().0)), format!("t{}", self.rng.u16(..300)));
        let rng = &mut self.rng;
        match (rng.u8(..4), self.model.get_mut(&id)) {
            (0, Some(_)) => {
                self.tables.remove(id);
                self.model.remove(&id);
            }
            (1, Some((table, _))) => {
                let tags = TableChange::SetTags((1..4).map(|tag| (ColumnId(tag), value(rng, tag))).collect());
                *table =
                    table.altered(&[tags, TableChange::SetTtl(rng.u32(..3)), TableChange::SetComment(None)]).unwrap();
                self.tables.alter(id, table);
            }
            (2, Some((_, tombstones))) => {
                let tombstone = Tombstone { index: LogIndex(index), range: TimeRange::new(index as i64, index as i64) };
                self.tables.add_tombstone(id, tombstone);
                tombstones.push(tombstone);
            }
            _ => match self.tables.view().find(&[&name]).await.unwrap()[0] {
                None => self.create(name),
                Some(id) => {
                    assert_eq!(self.model.remove(&id).unwrap().0.name, name);
                    self.tables.remove(id);
                }
            },
        }
    }

    async fn new_file(&mut self) -> PagedWriter {
        self.last_file += 1;
        let file = Trash::default().own(format!("/data/{}", self.last_file).into(), self.last_file);
        PagedWriter::create(self.resources.disk.clone(), file, Format::TABLES, 0).await.unwrap()
    }

    async fn store(&mut self, frozen: FrozenTables) {
        let layer = frozen.write(self.new_file().await, &self.resources).await.unwrap();
        self.tables.note_flushed(layer);
    }

    async fn flush(&mut self) {
        if let Some(frozen) = self.tables.freeze() {
            self.store(frozen).await;
        }
    }

    async fn merge(&mut self, start: usize) {
        let (layers, out) = (self.tables.layers(), self.new_file().await);
        let merged = merge(&layers[start..], out, &self.resources, |_| true, || Ok(())).await.unwrap();
        self.tables.note_merged(start..layers.len(), merged);
    }

    async fn restart(&mut self) {
        let files: Vec<_> = self.tables.layers().iter().map(|layer| layer.file.clone()).collect();
        self.tables = Tables::load(&self.resources, &files, self.tables.next_id(), Err).await.unwrap();
    }
}

/// Tag 3 has strings that are longer than a term.
fn value(rng: &mut Rng, tag: u32) -> Value {
    let word =
        |rng: &mut Rng| -> String { (0..rng.usize(..9)).map(|_| ['a', 'A', 'b', '1'][rng.usize(..4)]).collect() };
    match (tag, rng.u8(..6)) {
        (_, 0) => Value::Null,
        (1, 1) => Value::Float(f64::from(rng.i8(-4..4)) / 2.0),
        (1, 2) => Value::Decimal(rng.i128(-300..300)),
        (1, _) => Value::Int(rng.i64(-300..300)),
        (2, _) => word(rng).into(),
        _ => ("a".repeat(124) + &word(rng)).into(),
    }
}

/// With whether the indexes must answer it exactly.
fn condition(rng: &mut Rng, depth: u32) -> (TagCondition, bool) {
    let tag = rng.u32(1..4);
    let path = TagPath { tag: ColumnId(tag), json_key: None };
    let bound = |rng: &mut Rng| match (rng.u8(..5), value(rng, tag)) {
        (0, _) | (_, Value::Null) => Bound::Unbounded,
        (1 | 2, value) => Bound::Included(value),
        (_, value) => Bound::Excluded(value),
    };
    let parts = |rng: &mut Rng| vec![condition(rng, depth + 1).0, condition(rng, depth + 1).0];
    match rng.u8(..if depth < 2 { 7 } else { 5 }) {
        0 => (TagCondition::OneOf(path, (0..3).map(|_| value(rng, tag)).collect()), tag < 3),
        1 => (TagCondition::Between(path, bound(rng), bound(rng)), tag < 3),
        2 => (TagCondition::Prefix(path, value(rng, tag).as_bytes().unwrap_or_default().to_vec()), tag < 3),
        3 => (TagCondition::NameIn((0..9).map(|_| format!("t{}", rng.u16(..300))).collect()), true),
        4 => (TagCondition::OneOf(TagPath { tag: JSON, json_key: Some("k1".into()) }, vec![Value::Float(2.0)]), true),
        5 => (TagCondition::And(parts(rng)), false),
        _ => (TagCondition::Or(parts(rng)), false),
    }
}

fn meets(table: &TableMeta, condition: &TagCondition) -> bool {
    match condition {
        TagCondition::OneOf(TagPath { json_key: Some(_), .. }, _) => table.tag(JSON) == r#"{"k1": 2}"#.into(),
        TagCondition::OneOf(path, values) => values.iter().any(|it| !it.is_null() && *it == table.tag(path.tag)),
        TagCondition::Between(path, low, high) => {
            let (value, first) = (table.tag(path.tag), if *low == Bound::Unbounded { high } else { low });
            let is_alike =
                !matches!(first, Bound::Included(it) | Bound::Excluded(it) if it.physical() != value.physical());
            !value.is_null() && is_alike && (low.as_ref(), high.as_ref()).contains(&value)
        }
        TagCondition::Prefix(path, prefix) => {
            let value = table.tag(path.tag);
            value.as_bytes().and_then(|it| it.get(..prefix.len())).is_some_and(|it| it.eq_ignore_ascii_case(prefix))
        }
        TagCondition::NameIn(names) => names.contains(&table.name),
        TagCondition::And(conditions) => conditions.iter().all(|condition| meets(table, condition)),
        TagCondition::Or(conditions) => conditions.iter().any(|condition| meets(table, condition)),
    }
}

async fn assert_contents(view: &View, model: &Model) {
    let ids: Vec<TableId> = view.roster.ids_from(TableId(0)).collect();
    let described = view.describe(&ids).await.unwrap().into_iter();
    let found = described.map(|(id, table)| (id, ((*table).clone(), view.roster.get(id).unwrap().tombstones.to_vec())));
    assert!(found.collect::<Model>() == *model);
}

async fn assert_answers(tables: &Tables, model: &Model, rng: &mut Rng) {
    let view = tables.view();
    assert_contents(&view, model).await;
    assert_eq!(tables.len(), model.len());
    let names: Vec<&String> = model.values().map(|(table, _)| &table.name).collect();
    assert!(view.find(&names).await.unwrap().into_iter().eq(model.keys().copied().map(Some)));
    let ids_where = |is_wanted: &dyn Fn(&TableMeta) -> bool| -> Vec<TableId> {
        model.iter().filter(|(_, (table, _))| is_wanted(table)).map(|(id, _)| *id).collect()
    };
    let supertable = SupertableId(rng.u64(..2));
    assert_eq!(tables.children(supertable), ids_where(&|table| table.supertable() == Some(supertable)));
    for _ in 0..8 {
        let (condition, is_exact) = condition(rng, 0);
        let expected = ids_where(&|table| table.supertable() == Some(supertable) && meets(table, &condition));
        let mut found = view.children(supertable, &condition).await.unwrap();
        found.retain(|id| is_exact || meets(&model[id].0, &condition));
        assert!(found == expected, "{condition:?}");
    }
    let now_ms = rng.i64(0..9 * DAY_MS);
    let has_expired =
        |table: &TableMeta| table.ttl_days > 0 && table.created_ms + i64::from(table.ttl_days) * DAY_MS <= now_ms;
    assert_eq!(view.expired(now_ms, usize::MAX).await.unwrap(), ids_where(&has_expired));
}

#[test]
fn the_tables_agree_with_a_map_wherever_their_records_are() {
    block_on(async {
        let mut bench = Bench::new(seeded_rng()).await;
        (0..4000).for_each(|number| bench.create(format!("first{number}")));
        for round in 0..24 {
            let (earlier_view, earlier_model) = (bench.tables.view(), bench.model.clone());
            let frozen = if bench.rng.u8(..4) > 0 { bench.tables.freeze() } else { None };
            for step in 0..bench.rng.u64(..400) {
                bench.change(400 * round + step).await;
            }
            assert_answers(&bench.tables, &bench.model, &mut bench.rng).await;
            if let Some(frozen) = frozen {
                bench.store(frozen).await;
            }
            match (bench.rng.u8(..6), bench.tables.layers().len()) {
                (0 | 1, layers @ 1..) => bench.merge(layers - 1 - round as usize % layers).await,
                (2, _) => {
                    bench.flush().await;
                    bench.restart().await;
                }
                _ => {}
            }
            assert_contents(&earlier_view, &earlier_model).await;
        }
        bench.tables.retain_tombstones(|tombstone| tombstone.index.0 % 2 == 0);
        bench.model.values_mut().for_each(|(_, tombstones)| tombstones.retain(|it| it.index.0 % 2 == 0));
        bench.flush().await;
        bench.merge(0).await;
        assert_eq!(bench.tables.layers()[0].file.meta.records, bench.model.len());
        assert_answers(&bench.tables, &bench.model, &mut bench.rng).await;
    });
}

#[test]
fn a_damaged_page_costs_only_the_records_in_it() {
    block_on(async {
        let mut rng = seeded_rng();
        // A page of records, one of terms, and the last, which ends the copy of the ending.
        for (eighths, has_records) in [(0, true), (6, false), (8, false)] {
            let mut bench = Bench::new(rng.fork()).await;
            (0..9000).for_each(|number| bench.create(format!("first{number}")));
            bench.flush().await;
            let (path, size) = bench.disk.files().pop().unwrap();
            bench.disk.damage(&path, (size - 1) / PAGE_BYTES * eighths / 8 * PAGE_BYTES + 16).unwrap();

            let (view, ids) = (bench.tables.view(), Vec::from_iter(bench.model.keys().copied()));
            assert_eq!(view.describe(&ids).await.err().map(|cause| cause.code), has_records.then_some(Code::DAMAGED));
            let wreck = view.wrecks(&bench.resources).await.unwrap().pop().unwrap();
            assert_eq!(wreck.has_lost_tables(), has_records);
            bench.tables.absorb(&wreck);
            bench.flush().await;
            bench.restart().await;
            bench.model.retain(|&id, _| bench.tables.standing(id).is_some());
            assert!(bench.model.len() > 7000);
            assert_answers(&bench.tables, &bench.model, &mut bench.rng).await;
        }
    });
}
