//! What a vnode reads for a query: which tables, which rows of them, and what it computes from each row.

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::catalog::Buckets;
use tidemill_core::scan::{BucketUse, Latest, ScanColumn, TableSelection, TagCondition};
use tidemill_core::{ColumnId, DataType, Physical, TimeRange};

use super::function::{Aggregate, Call};
use super::stage::Windows;
use crate::expr::{Expr, Op, TagColumn};

/// The position of the key timestamp among a scan's fields.
pub const TIME_FIELD: usize = 0;
const CUTOFF_MAX: u64 = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum ScanField {
    Stored(ScanColumn),
    Tag(ColumnId, Physical),
    TableName,
    /// Differs from one table of the scan to the next.
    TableNumber,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Access {
    /// Table by table, each in key order or its reverse.
    Rows,
    /// One row for each table, without reading any.
    Tables,
    /// Straight into the aggregation that follows, whose keys are the same throughout a table.
    Aggregate {
        /// Whether each partition lies within one table.
        by_table: bool,
        /// Reads only these rows of each table.
        latest: Option<Latest>,
    },
}

/// Only the `count` earliest rows or windows matter, or the latest in a descending scan. The scan may give more.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Cutoff {
    pub count: u64,
    pub windows: Option<Windows>,
    /// Counts in each table on its own.
    pub per_table: bool,
}

/// The TSMA whose buckets may stand for rows, and the windows of the aggregation that they go to.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct TsmaUse {
    pub name: String,
    pub buckets: Buckets,
    pub windows: Option<Windows>,
    pub wants_details: bool,
}

impl TsmaUse {
    pub fn how(&self) -> BucketUse {
        let grid = self.windows.as_ref().map(Windows::grid);
        let window_end = Box::new(move |time| grid.as_ref().map_or(i64::MAX, |grid| grid.pane(time).1));
        BucketUse { buckets: self.buckets.clone(), wants_details: self.wants_details, window_end }
    }
}

/// Every expression is over `fields`.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Scan {
    pub tables: TableSelection,
    pub fields: Vec<ScanField>,
    /// Conditions that hold or fail for a whole table.
    pub table_filter: Vec<Expr>,
    pub range: TimeRange,
    pub filter: Vec<Expr>,
    pub outputs: Vec<Expr>,
    pub access: Access,
    pub descending: bool,
    pub cutoff: Option<Cutoff>,
    pub tsma: Option<TsmaUse>,
    /// Of RETENTIONS. Raw rows are on level 0.
    pub level: usize,
}

impl Scan {
    /// A scan of everything, which gives each field as it is.
    pub fn new(tables: TableSelection, fields: impl IntoIterator<Item = (ScanField, DataType)>) -> Self {
        let fields = fields.into_iter().enumerate();
        let (fields, outputs) = fields.map(|(position, (field, kind))| (field, Expr::column(position, kind))).unzip();
        let (table_filter, filter) = (Vec::new(), Vec::new());
        let (range, access) = (TimeRange::ALL, Access::Rows);
        Self {
            tables,
            fields,
            table_filter,
            range,
            filter,
            outputs,
            access,
            descending: false,
            cutoff: None,
            tsma: None,
            level: 0,
        }
    }

    /// Whether an expression has one value for all rows of a table.
    pub fn is_per_table(&self, expr: &Expr) -> bool {
        !expr.is_volatile() && expr.columns().iter().all(|&field| !matches!(self.fields[field], ScanField::Stored(_)))
    }

    /// The field that an output gives unchanged.
    pub fn field_of(&self, output: usize) -> Option<ScanField> {
        self.outputs[output].as_column().map(|field| self.fields[field])
    }

    /// The field whose values a call takes as they are. COUNT(*) takes the time.
    pub fn field_under(&self, call: &Call) -> Option<usize> {
        let Some(argument) = call.argument.map(|output| &self.outputs[output]) else { return Some(TIME_FIELD) };
        match (&call.function, &argument.op) {
            (Aggregate::Variance { .. }, Op::Cast(_)) => argument.args[0].as_column(),
            _ => argument.as_column(),
        }
    }

    pub fn gives_time_in(&self, output: usize) -> bool {
        self.outputs[output].as_column() == Some(TIME_FIELD)
    }

    /// Whether its conditions are all on tables.
    pub fn admits_every_row(&self) -> bool {
        self.filter.is_empty() && self.range == TimeRange::ALL
    }

    pub fn is_of_one_table(&self) -> bool {
        self.table_names().is_some_and(|names| names.len() == 1)
    }

    /// Whether these outputs have one value for each table, and another for the next.
    pub fn separates_tables(&self, outputs: &[usize]) -> bool {
        let names_table = |&output: &usize| self.field_of(output) == Some(ScanField::TableName);
        outputs.iter().all(|&output| self.is_per_table(&self.outputs[output]))
            && (self.is_of_one_table() || outputs.iter().any(names_table))
    }

    /// Adds the table's number to the outputs, and returns its position.
    pub fn add_table_number(&mut self) -> usize {
        self.fields.push(ScanField::TableNumber);
        self.outputs.push(Expr::column(self.fields.len() - 1, DataType::BigInt));
        self.outputs.len() - 1
    }

    /// Lets the scan stop after `count` rows or windows, if that is few enough to keep track of.
    pub fn cut_off(&mut self, count: Option<u64>, windows: Option<Windows>, per_table: bool) {
        self.cutoff = count.filter(|&count| count <= CUTOFF_MAX).map(|count| Cutoff { count, windows, per_table });
    }

    /// The names among which the tables are, if the selection says.
    pub fn table_names(&self) -> Option<&[String]> {
        fn names(condition: &TagCondition) -> Option<&[String]> {
            match condition {
                TagCondition::NameIn(names) => Some(names),
                TagCondition::And(conditions) => conditions.iter().find_map(names),
                _ => None,
            }
        }
        match &self.tables {
            TableSelection::Named(names) => Some(names),
            TableSelection::Children(_, condition) => names(condition.as_ref()?),
            TableSelection::All => None,
        }
    }

    /// Applies a condition as early as it can be: to the tag indexes, to tables, to the time range or to rows.
    pub fn restrict(&mut self, condition: Expr) {
        let tag_column = |field: usize| match self.fields[field] {
            ScanField::Tag(id, _) => Some(TagColumn::Tag(id)),
            ScanField::TableName => Some(TagColumn::TableName),
            _ => None,
        };
        if let (TableSelection::Children(_, known), Some(new)) =
            (&mut self.tables, condition.tag_condition(&tag_column))
        {
            *known = Some(match known.take() {
                None => new,
                Some(TagCondition::And(all)) => TagCondition::And(all.into_iter().chain([new]).collect()),
                Some(first) => TagCondition::And(vec![first, new]),
            });
        }
        // A constant condition is one on rows, so that tables which it leaves empty still count as groups.
        if self.is_per_table(&condition) && condition.as_constant().is_none() {
            return self.table_filter.push(condition);
        }
        let (range, exact) = condition.time_range(TIME_FIELD);
        self.range = self.range.intersection(range);
        if !exact {
            self.filter.push(condition);
        }
    }

    /// Drops the fields that nothing uses.
    pub fn drop_unused_fields(&mut self) {
        let exprs = [&mut self.table_filter, &mut self.filter, &mut self.outputs];
        let mut used: Vec<usize> = exprs.iter().flat_map(|exprs| exprs.iter()).flat_map(Expr::columns).collect();
        used.push(TIME_FIELD);
        used.sort_unstable();
        used.dedup();
        for exprs in exprs {
            let renumber = |expr: Expr| expr.map_columns(&mut |field| used.partition_point(|&kept| kept < field));
            *exprs = std::mem::take(exprs).into_iter().map(renumber).collect();
        }
        self.fields = used.iter().map(|&field| self.fields[field]).collect();
    }
}
