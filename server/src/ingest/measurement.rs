//! One version of a supertable, arranged for reading lines into it.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use tidemill_core::catalog::{Catalog, Supertable};
use tidemill_core::schema::{ColumnDef, Role};
use tidemill_core::write::Layout;
use tidemill_core::{ColumnId, Physical, SupertableId, varint};
use tidemill_net::line::{Cursor, KeyPattern, Kind, Template};

use super::cache::Fingerprint;
use super::tag_shape::TagShapes;

/// A shape is replaced after this many lines in a row have missed it, so that lines of ever-changing shapes pay little
/// for the learning.
const MISSES_MAX: u32 = 32;

pub(super) struct Measurement {
    pub supertable: Arc<Supertable>,
    /// Of what a cached series depends on: the supertable's identity and its tags.
    pub fingerprint: Fingerprint,
    pub tag_shapes: TagShapes,
    /// One for each column. The key timestamp's takes no value, and its `next` is the first field of a line.
    fields: Vec<Field>,
    positions: AHashMap<String, (Role, u32)>,
    shape: RefCell<Option<Shape>>,
    misses: Cell<u32>,
}

/// How the fields of most lines are spelled, and the columns that they fit.
pub(super) struct Shape {
    pub template: Template,
    pub layout: Layout,
}

pub(super) struct Field {
    pub column: ColumnId,
    pub physical: Physical,
    /// `None` if no value in a line fits the column.
    pub kind: Option<Kind>,
    /// The longest string that fits.
    pub length: u32,
    key: KeyPattern,
    /// The field that last followed this one. Guessing so spares most keys a scan and a look-up.
    next: Cell<u32>,
}

impl Measurement {
    fn new(supertable: Arc<Supertable>, seed: u64) -> Self {
        let schema = &supertable.schema;
        let field = |(position, column): (usize, &ColumnDef)| Field {
            column: column.id,
            physical: column.data_type.physical(),
            kind: Kind::of(column.data_type).filter(|_| position > 0),
            length: column.data_type.length().unwrap_or(0),
            key: KeyPattern::new(&column.name),
            next: Cell::new(((position + 1) % schema.columns.len()) as u32),
        };
        let mut positions = AHashMap::with_capacity(schema.columns.len() + schema.tags.len());
        for (role, list) in [(Role::Column, &schema.columns), (Role::Tag, &schema.tags)] {
            positions.extend(list.iter().zip(0..).map(|(column, position)| (column.name.clone(), (role, position))));
        }
        let mut identity = supertable.id.0.to_le_bytes().to_vec();
        for tag in &schema.tags {
            varint::put(&mut identity, tag.id.0.into());
            varint::put_bytes(&mut identity, tag.name.as_bytes());
        }
        let fields = schema.columns.iter().enumerate().map(field).collect();
        let (fingerprint, misses) = (Fingerprint::new(&identity, seed), Cell::new(MISSES_MAX - 2));
        Self {
            fingerprint,
            tag_shapes: TagShapes::default(),
            fields,
            positions,
            supertable,
            shape: RefCell::default(),
            misses,
        }
    }

    pub fn is_writable(&self) -> bool {
        !self.supertable.is_virtual && !self.supertable.schema.composite_key
    }

    #[inline(always)]
    pub fn shape(&self) -> Ref<'_, Option<Shape>> {
        self.shape.borrow()
    }

    #[inline(always)]
    pub fn note_hit(&self) {
        self.misses.set(0);
    }

    /// Notes a good line that the shape did not read, whose `fields` fit `columns`.
    pub fn note_miss(&self, fields: Cursor, columns: impl Iterator<Item = (ColumnId, Physical)>) {
        self.misses.set((self.misses.get() + 1) % MISSES_MAX);
        if self.misses.get() == 0 {
            let layout: Layout = columns.collect();
            let is_distinct = layout.iter().collect::<ahash::AHashSet<_>>().len() == layout.len();
            let template = Template::learn(fields).filter(|_| is_distinct);
            self.shape.replace(template.map(|template| Shape { template, layout }));
        }
    }

    /// The column or tag of that name.
    pub fn find(&self, name: &str) -> Option<(Role, &ColumnDef)> {
        let (schema, &(role, position)) = (&self.supertable.schema, self.positions.get(name)?);
        Some((role, &(if role == Role::Tag { &schema.tags } else { &schema.columns })[position as usize]))
    }

    /// What stands before a line's first field.
    #[inline]
    pub fn line_start(&self) -> &Field {
        &self.fields[0]
    }

    /// Reads the key of the field after `previous`. `None` if it is malformed or names no column.
    #[inline(always)]
    pub fn read_key(&self, previous: &Field, cursor: &mut Cursor) -> Option<&Field> {
        let expected = &self.fields[previous.next.get() as usize];
        if cursor.skip_key(&expected.key) {
            return Some(expected);
        }
        let position;
        (position, *cursor) = self.look_up_key(*cursor)?;
        previous.next.set(position);
        Some(&self.fields[position as usize])
    }

    /// Takes the cursor by value, so that the caller's can stay in registers.
    #[inline(never)]
    fn look_up_key<'a>(&self, mut cursor: Cursor<'a>) -> Option<(u32, Cursor<'a>)> {
        match self.positions.get(&*cursor.key().ok()?)? {
            (Role::Column, position) => Some((*position, cursor)),
            (Role::Tag, _) => None,
        }
    }
}

/// The measurements that a core has used since the catalogue last changed.
#[derive(Default)]
pub(super) struct Measurements {
    catalog_version: u64,
    by_id: AHashMap<SupertableId, Rc<Measurement>>,
}

impl Measurements {
    pub fn get(&mut self, catalog: &Catalog, supertable: &Arc<Supertable>, seed: u64) -> Rc<Measurement> {
        if catalog.definitions_version() > self.catalog_version {
            *self = Self { catalog_version: catalog.definitions_version(), by_id: AHashMap::new() };
        }
        match self.by_id.get(&supertable.id) {
            Some(known) if Arc::ptr_eq(&known.supertable, supertable) => Rc::clone(known),
            _ => {
                let measurement = Rc::new(Measurement::new(Arc::clone(supertable), seed));
                self.by_id.insert(supertable.id, Rc::clone(&measurement));
                measurement
            }
        }
    }
}
