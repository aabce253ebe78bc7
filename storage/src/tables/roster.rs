//! Which tables exist, and what each write and read must know of them without waiting for a disk.
//!
//! Neighbouring ids mostly agree in that, so a page lists each distinct [`Standing`] once and gives a table two bytes.
//! Pages are copied when they are written to, which makes a copy of the roster a cheap snapshot.

use std::rc::Rc;

use tidemill_core::table::TableMeta;
use tidemill_core::varint::{self, Reader};
use tidemill_core::{LogIndex, SupertableId, TableId, TimeRange};

const TABLES_PER_PAGE: usize = 4096;
const ABSENT: u16 = u16::MAX;

/// A DELETE, kept until no stored or cached row is older than it.
#[derive(Debug, Clone, Copy, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Tombstone {
    pub index: LogIndex,
    pub range: TimeRange,
}

impl Tombstone {
    /// Whether this may delete some of the rows in a range, which deletions up to `applied` have left.
    pub fn hits(&self, applied: LogIndex, range: TimeRange) -> bool {
        self.index > applied && self.range.overlaps(range)
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Standing {
    /// `None` for a normal table.
    pub supertable: Option<SupertableId>,
    pub composite_key: bool,
    pub tombstones: Box<[Tombstone]>,
}

impl Standing {
    pub fn of(table: &TableMeta) -> Self {
        Self { supertable: table.supertable(), composite_key: table.has_composite_key(), tombstones: Box::default() }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.push(u8::from(self.composite_key));
        varint::put(out, self.supertable.map_or(0, |id| id.0 + 1));
        varint::put(out, self.tombstones.len() as u64);
        for Tombstone { index, range } in &self.tombstones {
            varint::put(out, index.0);
            [range.first, range.last].into_iter().for_each(|time| varint::put_signed(out, time));
        }
    }

    fn decode(reader: &mut Reader) -> Option<Self> {
        let composite_key = reader.byte()? != 0;
        let (supertable, count) = (reader.unsigned::<u64>()?.checked_sub(1).map(SupertableId), reader.unsigned()?);
        let tombstone = |_: usize| {
            let index = LogIndex(reader.unsigned()?);
            Some(Tombstone { index, range: TimeRange::new(reader.signed()?, reader.signed()?) })
        };
        Some(Self { supertable, composite_key, tombstones: (0..count).map(tombstone).collect::<Option<_>>()? })
    }
}

#[derive(Clone, Default)]
pub struct Roster {
    pages: Vec<Rc<Page>>,
    size_bytes: usize,
}

#[derive(Clone, Default)]
struct Page {
    /// Each table's position in `groups`.
    slots: Vec<u16>,
    groups: Vec<Group>,
    tables: usize,
    tombstones: usize,
}

/// The tables of a page that have one standing. One without tables is free to be used again.
#[derive(Clone, Default)]
struct Group {
    standing: Standing,
    tables: u16,
}

impl Roster {
    pub fn page_of(id: TableId) -> usize {
        id.0 as usize / TABLES_PER_PAGE
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes + self.pages.len() * size_of::<(Rc<Page>, Page)>()
    }

    pub fn count(&self) -> usize {
        self.pages.iter().map(|page| page.tables).sum()
    }

    /// `None` if there is no such table.
    #[inline]
    pub fn get(&self, id: TableId) -> Option<&Standing> {
        self.pages.get(Self::page_of(id))?.get(id.0 as usize % TABLES_PER_PAGE)
    }

    #[inline]
    pub fn has(&self, id: TableId) -> bool {
        self.get(id).is_some()
    }

    /// Adds, changes or removes a table.
    pub fn set(&mut self, id: TableId, standing: Option<Standing>) {
        self.edit(Self::page_of(id), |page| page.set(id.0 as usize % TABLES_PER_PAGE, standing));
    }

    /// Ascending.
    pub fn ids_from(&self, first: TableId) -> impl Iterator<Item = TableId> {
        let pages = self.pages.iter().enumerate().skip(Self::page_of(first));
        pages.flat_map(|(number, page)| page.ids(number, |_| true)).skip_while(move |&id| id < first)
    }

    /// Ascending.
    pub fn children(&self, supertable: SupertableId) -> Vec<TableId> {
        let (is_child, mut ids) = (|standing: &Standing| standing.supertable == Some(supertable), Vec::new());
        for (number, page) in self.pages.iter().enumerate() {
            if page.groups.iter().any(|group| is_child(&group.standing)) {
                ids.extend(page.ids(number, is_child));
            }
        }
        ids
    }

    /// Each standing with a number of tables that have it. One may come many times.
    pub fn standings(&self) -> impl Iterator<Item = (&Standing, usize)> {
        let groups = self.pages.iter().flat_map(|page| &page.groups).filter(|group| group.tables > 0);
        groups.map(|group| (&group.standing, group.tables.into()))
    }

    /// One may come many times.
    pub fn tombstones(&self) -> impl Iterator<Item = &Tombstone> {
        self.pages.iter().flat_map(|page| page.tombstones())
    }

    pub fn retain_tombstones(&mut self, is_needed: impl Fn(&Tombstone) -> bool) {
        let rest = |standing: &Standing| Standing {
            tombstones: standing.tombstones.iter().copied().filter(&is_needed).collect(),
            ..*standing
        };
        for number in 0..self.pages.len() {
            if !self.pages[number].tombstones().all(&is_needed) {
                // Filled anew, so that groups which no longer differ become one.
                self.edit(number, |page| {
                    let old = std::mem::take(page);
                    (0..old.slots.len()).for_each(|slot| page.set(slot, old.get(slot).map(rest)));
                });
            }
        }
    }

    pub fn encode_page(&self, number: usize, out: &mut Vec<u8>) {
        let (page, mut bytes) = (&self.pages[number], Vec::new());
        varint::put(&mut bytes, page.groups.len() as u64);
        page.groups.iter().for_each(|group| group.standing.encode(&mut bytes));
        bytes.extend(page.slots.iter().flat_map(|slot| slot.to_le_bytes()));
        varint::put(out, number as u64);
        varint::put_bytes(out, &lz4_flex::compress_prepend_size(&bytes));
    }

    /// Replaces the page that [`Roster::encode_page`] wrote next, and gives its number.
    pub fn decode_page(&mut self, reader: &mut Reader) -> Option<usize> {
        let (number, bytes) = (reader.unsigned()?, lz4_flex::decompress_size_prepended(reader.bytes()?).ok()?);
        let (mut reader, mut decoded) = (Reader(&bytes), Page::default());
        for _ in 0..reader.unsigned::<u16>()? {
            let standing = Standing::decode(&mut reader)?;
            decoded.tombstones += standing.tombstones.len();
            decoded.groups.push(Group { standing, tables: 0 });
        }
        decoded.slots = reader.0.as_chunks().0.iter().map(|&slot| u16::from_le_bytes(slot)).collect();
        for &slot in decoded.slots.iter().filter(|&&slot| slot != ABSENT) {
            decoded.groups.get_mut(usize::from(slot))?.tables += 1;
            decoded.tables += 1;
        }
        self.edit(number, |page| *page = decoded);
        Some(number)
    }

    fn edit(&mut self, number: usize, edit: impl FnOnce(&mut Page)) {
        if self.pages.len() <= number {
            self.pages.resize(number + 1, Rc::default());
        }
        self.size_bytes -= self.pages[number].size_bytes();
        let page = Rc::make_mut(&mut self.pages[number]);
        edit(page);
        self.size_bytes += page.size_bytes();
    }
}

impl Page {
    fn size_bytes(&self) -> usize {
        size_of_val(&self.slots[..]) + size_of_val(&self.groups[..]) + self.tombstones * size_of::<Tombstone>()
    }

    #[inline]
    fn get(&self, slot: usize) -> Option<&Standing> {
        self.groups.get(usize::from(*self.slots.get(slot)?)).map(|group| &group.standing)
    }

    fn ids(&self, number: usize, is_wanted: impl Fn(&Standing) -> bool) -> impl Iterator<Item = TableId> {
        let wanted = (0..self.slots.len()).filter(move |&slot| self.get(slot).is_some_and(&is_wanted));
        wanted.map(move |slot| TableId((number * TABLES_PER_PAGE + slot) as u32))
    }

    fn tombstones(&self) -> impl Iterator<Item = &Tombstone> {
        let groups = if self.tombstones > 0 { &self.groups[..] } else { &[] };
        groups.iter().flat_map(|group| &group.standing.tombstones)
    }

    fn set(&mut self, slot: usize, standing: Option<Standing>) {
        self.slots.resize(self.slots.len().max(slot + 1), ABSENT);
        if let Some(group) = self.groups.get_mut(usize::from(self.slots[slot])) {
            (group.tables, self.tables) = (group.tables - 1, self.tables - 1);
            if group.tables == 0 {
                self.tombstones -= std::mem::take(group).standing.tombstones.len();
            }
        }
        self.slots[slot] = standing.map_or(ABSENT, |standing| self.join(standing));
        if self.tables == 0 {
            *self = Self::default();
        }
    }

    fn join(&mut self, standing: Standing) -> u16 {
        let position = self.groups.iter().rposition(|group| group.standing == standing).unwrap_or_else(|| {
            let free = self.groups.iter().position(|group| group.tables == 0).unwrap_or(self.groups.len());
            self.groups.resize_with(self.groups.len().max(free + 1), Group::default);
            self.tombstones += standing.tombstones.len();
            self.groups[free].standing = standing;
            free
        });
        self.groups[position].tables += 1;
        self.tables += 1;
        position as u16
    }
}
