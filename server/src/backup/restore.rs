//! Makes a database from a backup's definitions and pieces, in whatever shape it is asked for.
//!
//! Invariant: tables and rows go through the logs like any others, and any step may be repeated after a failure that
//! is retryable. Tables get their TTLs only at the end, so that none is dropped while it is written and verified.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use futures_util::future::try_join_all;
use tidemill_core::catalog::topic::Subject;
use tidemill_core::catalog::{
    Catalog, CatalogChange, Database, DatabaseOption, DatabaseOptions, Host, Supertable, SupertableSpec, table_hash,
};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::{Schema, check_table_name};
use tidemill_core::table::{ColumnSource, TableChange, TableKind, TableMeta};
use tidemill_core::write::{Target, WriteBuilder};
use tidemill_core::{Column, ColumnId, Result, SupertableId, TableId, Values, VgroupId, bail};
use tidemill_net::native::backup::{Begin, Write};
use tidemill_sql::{Cluster, Maintenance};

use super::numbering::{Numbering, specs};
use super::rows::{self, PieceWriter, TableRows};
use super::{from_json, malformed, tables};
use crate::shard::Shard;

/// That many share a sync of the log.
const TTLS_AT_ONCE: usize = 256;

pub struct Restore {
    /// As the backup has it.
    pub old: Database,
    /// As it was once its supertables were made.
    pub new: Arc<Database>,
    /// By their ids in the backup.
    pub supertables: AHashMap<SupertableId, (Arc<Supertable>, Rc<Numbering>)>,
    /// The tables that topics read, by the hash of their name and their id in the backup.
    pub subjects: AHashMap<(u32, TableId), Option<Placed>>,
    /// The normal tables that have TSMAs, by name.
    pub aggregated: AHashMap<String, Rc<Numbering>>,
    /// The backup's vgroup whose rows are coming, and its tables.
    source: (u32, AHashMap<TableId, Placed>),
    ttls: Vec<(VgroupId, TableId, u32)>,
}

/// A table that has been created.
#[derive(Clone)]
pub struct Placed {
    vgroup: VgroupId,
    pub id: TableId,
    pub numbering: Rc<Numbering>,
}

/// Plans the database against a copy of the catalogue.
pub async fn rehearse(cluster: &dyn Cluster, begin: &Begin) -> Result<()> {
    let (old, mut catalog) = (from_json(&begin.database, "definitions")?, Catalog::clone(&cluster.catalog()));
    if begin.overwrites {
        catalog.databases.remove(&begin.name);
    } else if catalog.databases.contains_key(&begin.name) {
        bail!(DATABASE_EXISTS, "database `{}` exists already; add --overwrite to replace it, or use --as", begin.name);
    }
    let dnodes = cluster.survey().await.dnodes;
    let able = dnodes.iter().filter(|dnode| dnode.offline_cause.is_none() && !dnode.is_compute_only);
    let hosts: Vec<Host> = able.map(|dnode| Host::new(dnode.id, dnode.cores)).collect();
    if hosts.len() < begin.replicas as usize {
        let (name, replicas, online) = (&begin.name, begin.replicas, hosts.len());
        bail!(TOO_FEW_DNODES, "`{name}` has REPLICA {replicas}, and {online} dnode(s) can hold it; add --replica 1");
    }
    catalog.plan(creation(&old, begin), 0, &hosts).map(drop)
}

fn creation(old: &Database, begin: &Begin) -> CatalogChange {
    use DatabaseOption::*;
    // Taken apart in full, so that a new option cannot be forgotten here.
    let DatabaseOptions {
        precision,
        keep_minutes,
        keep_local_minutes,
        duration_minutes,
        buffer_mib,
        comp,
        min_rows,
        max_rows,
        cache_model,
        cache_size_mib,
        wal_level,
        wal_fsync_period_ms,
        wal_retention_kib,
        stt_trigger,
        single_stable,
        ref retentions,
    } = old.options;
    let levels = std::array::from_fn(|level| retentions.get(level).copied());
    let mut options = vec![
        Vgroups(begin.vgroups),
        Replicas(begin.replicas),
        Precision(precision),
        if retentions.is_empty() { KeepMinutes(keep_minutes) } else { Retentions(levels) },
        DurationMinutes(duration_minutes),
        BufferMib(buffer_mib),
        Comp(comp),
        MinRows(min_rows),
        MaxRows(max_rows),
        CacheModel(cache_model),
        CacheSizeMib(cache_size_mib),
        WalLevel(wal_level),
        WalFsyncPeriodMs(wal_fsync_period_ms),
        WalRetentionKib(wal_retention_kib),
        SttTrigger(stt_trigger),
        SingleStable(single_stable),
    ];
    options.extend(keep_local_minutes.map(KeepLocalMinutes));
    CatalogChange::CreateDatabase { name: begin.name.clone(), options, if_not_exists: false }
}

impl Restore {
    pub async fn begin(cluster: &dyn Cluster, begin: Begin) -> Result<Self> {
        rehearse(cluster, &begin).await?;
        let old: Database = from_json(&begin.database, "definitions")?;
        if begin.overwrites {
            cluster.change_catalog(CatalogChange::DropDatabase { name: begin.name.clone(), if_exists: true }).await?;
        }
        cluster.change_catalog(creation(&old, &begin)).await?;
        let mut supertables = AHashMap::new();
        for supertable in old.supertables.values() {
            supertables.insert(supertable.id, create_supertable(cluster, &begin.name, supertable).await?);
        }
        let subjects = old.topics.values().filter_map(|topic| match topic.definition.subject {
            Subject::Table(hash, id) => Some(((hash, id), None)),
            Subject::Database | Subject::Children(_) => None,
        });
        let (subjects, new) = (subjects.collect(), cluster.catalog().database(&begin.name)?.clone());
        Ok(Self {
            old,
            new,
            supertables,
            subjects,
            aggregated: AHashMap::new(),
            source: Default::default(),
            ttls: Vec::new(),
        })
    }

    pub async fn create_tables(&mut self, cluster: &dyn Cluster, source: u32, piece: &[u8]) -> Result<()> {
        if self.source.0 != source {
            self.source = (source, AHashMap::new());
        }
        let mut shares: BTreeMap<VgroupId, Vec<_>> = BTreeMap::new();
        for (old_id, old) in tables::read(piece)? {
            if let Some((new, numbering)) = self.translate(&old)? {
                if self.old.tsmas_of(&old.name).next().is_some() {
                    self.aggregated.insert(old.name.clone(), numbering.clone());
                }
                let origin = (table_hash(&old.name), old_id, old.ttl_days, numbering);
                shares.entry(self.new.vgroup_of(&new.name)).or_default().push((origin, (new, true)));
            }
            yield_if_needed().await;
        }
        for (vgroup, share) in shares {
            let (origins, tables): (Vec<_>, Vec<_>) = share.into_iter().unzip();
            let ids = cluster.mutate(vgroup, Frame::new(&Mutation::CreateTables(tables))).await?.all_tables()?;
            for ((hash, old_id, ttl_days, numbering), id) in origins.into_iter().zip(ids) {
                let placed = Placed { vgroup, id, numbering };
                self.subjects.entry((hash, old_id)).and_modify(|subject| *subject = Some(placed.clone()));
                self.ttls.extend((ttl_days > 0).then_some((vgroup, id, ttl_days)));
                self.source.1.insert(old_id, placed);
            }
        }
        Ok(())
    }

    /// `None` for a child of a supertable that was dropped.
    fn translate(&self, old: &TableMeta) -> Result<Option<(TableMeta, Rc<Numbering>)>> {
        check_table_name(&old.name)?;
        let (kind, numbering) = match &old.kind {
            TableKind::Normal(schema) => {
                let new = Schema::new(specs(&schema.columns), Vec::new(), schema.composite_key)?;
                let numbering = Rc::new(Numbering::new(schema, &new));
                (TableKind::Normal(new.into()), numbering)
            }
            TableKind::Child { supertable, tags, .. } => {
                let Some((new, numbering)) = self.supertables.get(supertable) else { return Ok(None) };
                let (composite_key, tags) = (new.schema.composite_key, numbering.tags(tags)?);
                (TableKind::Child { supertable: new.id, composite_key, tags }, numbering.clone())
            }
        };
        let mut extras = old.extras.clone();
        if let Some(sources) = extras.as_mut().and_then(|extras| extras.sources.as_mut()) {
            sources.retain_mut(|ColumnSource { column, source_database, .. }| {
                if *source_database == self.old.name {
                    source_database.clone_from(&self.new.name);
                }
                numbering.column(*column).map(|new| *column = new).is_some()
            });
        }
        Ok(Some((
            TableMeta { name: old.name.clone(), created_ms: old.created_ms, ttl_days: 0, kind, extras },
            numbering,
        )))
    }

    /// The piece's rows under their new ids. Those of tables that were dropped are left out.
    fn place(&self, piece: &[u8]) -> impl Iterator<Item = Result<(VgroupId, TableRows)>> {
        let place = |block: Result<TableRows>| {
            let TableRows { table, columns } = block?;
            let Some(Placed { vgroup, id, numbering }) = self.source.1.get(&table) else { return Ok(None) };
            Ok(Some((*vgroup, TableRows { table: *id, columns: numbering.rows(columns)? })))
        };
        rows::blocks(piece).filter_map(move |block| place(block).transpose())
    }

    pub async fn write(&self, shard: &Rc<Shard>, cluster: &dyn Cluster, write: Write) -> Result<()> {
        match write.level {
            0 => self.write_raw(cluster, &write.piece).await,
            _ => self.write_level(shard, write).await,
        }
    }

    async fn write_raw(&self, cluster: &dyn Cluster, piece: &[u8]) -> Result<()> {
        let send = async |frames: BTreeMap<VgroupId, WriteBuilder>| {
            try_join_all(frames.into_iter().map(|(vgroup, frame)| cluster.mutate(vgroup, frame.finish()))).await
        };
        let (mut frames, mut bytes) = (BTreeMap::new(), 0);
        for placed in self.place(piece) {
            let (vgroup, rows) = placed?;
            bytes += rows.columns.iter().map(|(_, column)| 64 + column.size_bytes()).sum::<usize>();
            add_rows(frames.entry(vgroup).or_default(), &rows);
            if bytes >= WriteBuilder::FULL_BYTES {
                send(std::mem::take(&mut frames)).await?;
                bytes = 0;
            }
            yield_if_needed().await;
        }
        send(frames).await.map(drop)
    }

    async fn write_level(&self, shard: &Rc<Shard>, Write { level, file_set, piece }: Write) -> Result<()> {
        let options = &self.new.options;
        let duration = options.precision.ticks_from_minutes(options.duration_minutes);
        let mut shares: BTreeMap<VgroupId, PieceWriter> = BTreeMap::new();
        for placed in self.place(&piece) {
            let (vgroup, rows) = placed?;
            let times = rows.columns[0].1.ints();
            let is_sound =
                times.is_sorted_by(|a, b| a < b) && times.iter().all(|it| it.div_euclid(duration) == file_set);
            if !is_sound || level as usize >= options.retentions.len() {
                return Err(malformed("rolled-up rows"));
            }
            shares.entry(vgroup).or_default().push(rows);
            yield_if_needed().await;
        }
        let send = |(vgroup, mut share): (VgroupId, PieceWriter)| {
            shard.adopt_level(vgroup, Write { level, file_set, piece: share.finish() })
        };
        try_join_all(shares.into_iter().map(send)).await.map(drop)
    }

    /// This also cuts the logs, so that a replica which is added later starts from the files, with their levels.
    pub async fn flush(&self, cluster: &dyn Cluster) -> Result<()> {
        let database = cluster.catalog().database(&self.new.name)?.clone();
        try_join_all(database.vgroup_ids().map(|vgroup| cluster.maintain(vgroup, Maintenance::Flush))).await.map(drop)
    }

    pub async fn set_ttls(&self, cluster: &dyn Cluster) -> Result<()> {
        let set = |&(vgroup, table, days): &(VgroupId, TableId, u32)| {
            cluster.mutate(vgroup, Frame::new(&Mutation::AlterTable(table, vec![TableChange::SetTtl(days)])))
        };
        for some in self.ttls.chunks(TTLS_AT_ONCE) {
            try_join_all(some.iter().map(set)).await?;
        }
        Ok(())
    }
}

/// NULLs are left absent: the table has no earlier value that they would have to replace.
fn add_rows(frame: &mut WriteBuilder, TableRows { table, columns }: &TableRows) {
    let section = frame.add_section();
    let section = frame.section(section);
    let table = section.add_table(Target::Known(*table));
    let slot = |(id, column): &(ColumnId, Column)| section.column(*id, column.physical());
    let slots: Vec<_> = columns[1..].iter().map(slot).collect();
    for (row, &time) in columns[0].1.ints().iter().enumerate() {
        section.start_row(table, time);
        for (&slot, (_, column)) in slots.iter().zip(&columns[1..]).filter(|(_, (_, column))| column.is_valid(row)) {
            match &column.values {
                Values::Bytes(strings) => section.set_bytes(slot, strings.get(row)),
                _ => section.set(slot, &column.value(row)),
            }
        }
    }
}

/// With its indexes.
async fn create_supertable(
    cluster: &dyn Cluster,
    database: &str,
    old: &Supertable,
) -> Result<(Arc<Supertable>, Rc<Numbering>)> {
    let Supertable { name, schema, comment, is_virtual, .. } = old.clone();
    let (columns, tags, composite_key) = (specs(&schema.columns), specs(&schema.tags), schema.composite_key);
    let spec = SupertableSpec { name, columns, tags, composite_key, comment, is_virtual };
    let (owner, if_not_exists) = (|| database.to_owned(), false);
    let creation = match old.rollup {
        Some(rollup) => CatalogChange::CreateRollupSupertable { database: owner(), spec, rollup, if_not_exists },
        None => CatalogChange::CreateSupertable { database: owner(), spec, if_not_exists },
    };
    cluster.change_catalog(creation).await?;
    let new = cluster.catalog().database(database)?.supertable(&old.name)?.clone();
    let numbering = Numbering::new(&schema, &new.schema);

    // A supertable comes with an index on its first tag.
    let (mut changes, mut indexes) = (Vec::new(), old.indexes.clone());
    for given in &new.indexes {
        match indexes.iter().position(|it| it.name == given.name && numbering.tag(it.tag) == Some(given.tag)) {
            Some(position) => drop(indexes.remove(position)),
            None => {
                changes.push(CatalogChange::DropIndex { database: owner(), name: given.name.clone(), if_exists: false })
            }
        }
    }
    for index in indexes {
        let tag = schema.tags.iter().find(|tag| tag.id == index.tag).ok_or_else(|| malformed("indexes"))?.name.clone();
        let (supertable, name) = (old.name.clone(), index.name);
        changes.push(CatalogChange::CreateIndex { database: owner(), supertable, name, tag, if_not_exists });
    }
    for change in changes {
        cluster.change_catalog(change).await?;
    }
    Ok((new, numbering.into()))
}
