//! The rows that a SELECT works on, and how they are put in order for the stages that need one.

use tidemill_core::{DataType, Result, bail};

use super::finish::Shaped;
use super::relation::Rows;
use super::select::Select;
use super::{Columns, Direction, Timeline, is_not_null};
use crate::query::function::Layout;
use crate::query::plan::Plan;
use crate::query::rows::SortKey;
use crate::query::scan::Access;
use crate::query::stage::{Limits, Slice, Stage};

pub struct Input {
    pub plan: Plan,
    pub types: Vec<DataType>,
    /// The columns that tell partitions apart.
    pub keys: Vec<usize>,
    pub time: Option<usize>,
    pub second_key: Option<usize>,
    may_be_null: bool,
    /// The order of all rows in time.
    pub order: Option<Direction>,
    /// Whether the plan is a scan in which each partition is one table, and so in order already.
    pub is_by_table: bool,
    /// Whether tables without rows are known, as they are not beyond a subquery.
    pub sees_tables: bool,
    table_number: Option<usize>,
}

impl Select<'_> {
    /// Checks that there is a timeline for `user`, and leaves out rows that are not on it.
    pub fn require_time(&mut self, user: &str) -> Result<()> {
        let (Some(time), Some(timeline)) = (self.relation.time(), &mut self.relation.timeline) else {
            bail!(INVALID_OPERATION, "{user} needs the time of each row; select a TIMESTAMP column in a subquery");
        };
        if std::mem::take(&mut timeline.may_be_null) {
            self.relation.filters.push(is_not_null(time));
        }
        Ok(())
    }
}

impl Input {
    /// Computes the columns for each of the select's rows, and with them its key if `adds_time`.
    pub fn new(select: Select<'_>, mut columns: Columns, keys: Vec<usize>, adds_time: bool) -> Result<Self> {
        let Select { relation, ast, .. } = select;
        let mut position = |column: usize| match relation.column(column) {
            column if adds_time => Some(columns.add(&column)),
            column => columns.0.iter().position(|known| *known == column),
        };
        let time = relation.timeline.and_then(|timeline| position(timeline.column));
        let second_key = relation.timeline.and_then(|timeline| position(timeline.second_key?));
        let (types, may_be_null) = (columns.types(), relation.timeline.is_some_and(|timeline| timeline.may_be_null));
        let sees_tables = matches!(relation.rows, Rows::Table(_));
        let (mut plan, order) = relation.plan(columns.0)?;
        let is_by_table = plan
            .bare_scan()
            .is_some_and(|scan| scan.separates_tables(&keys) && time.is_none_or(|time| scan.gives_time_in(time)));
        let mut input = Self {
            plan,
            types,
            keys,
            time,
            second_key,
            may_be_null,
            order,
            is_by_table,
            sees_tables,
            table_number: None,
        };
        if ast.tags {
            input.keep_one_row_a_table()?;
        }
        Ok(input)
    }

    fn keep_one_row_a_table(&mut self) -> Result<()> {
        let partition = self.table_number();
        let Some(scan) =
            self.plan.bare_scan().filter(|scan| scan.outputs.iter().all(|output| scan.is_per_table(output)))
        else {
            bail!(
                INVALID_OPERATION,
                "SELECT TAGS gives one row for each table, so it takes only a table's tags and tbname"
            );
        };
        if self.sees_tables && scan.admits_every_row() {
            scan.access = Access::Tables;
        } else {
            scan.cut_off(Some(1), None, true);
            self.plan.push(Stage::Limit(Limits {
                partition,
                partitions: Slice::ALL,
                rows: Slice { offset: 0, count: 1 },
            }));
        }
        Ok(())
    }

    /// The column that numbers the tables. It can be added only while the plan is a bare scan.
    pub fn table_number(&mut self) -> Option<usize> {
        if let (None, Some(scan)) = (self.table_number, self.plan.bare_scan()) {
            self.table_number = Some(scan.add_table_number());
            self.types.push(DataType::BigInt);
        }
        self.table_number
    }

    /// Makes the rows come partition by partition, each in time order. If `may_descend`, rows that come newest first
    /// stay so. Returns the column that numbers the partitions, if there are keys.
    pub fn arrange(&mut self, may_descend: bool) -> Option<usize> {
        if self.is_by_table {
            return if self.keys.is_empty() { None } else { self.table_number() };
        }
        self.plan.gather(None);
        let partition = (!self.keys.is_empty()).then(|| {
            self.plan.push(Stage::Number(self.keys.clone()));
            self.types.push(DataType::BigInt);
            self.types.len() - 1
        });
        let is_in_order = self.order.is_some_and(|order| order == Direction::Ascending || may_descend);
        let within = self.time.into_iter().chain(self.second_key).filter(|_| !is_in_order);
        let keys: Vec<SortKey> =
            partition.into_iter().chain(within).map(|column| SortKey::new(column, false)).collect();
        if !keys.is_empty() {
            self.plan.push(Stage::Sort { keys, limit: None });
            self.order = partition.is_none().then_some(Direction::Ascending);
        }
        partition
    }

    pub fn layout(&self, partition: Option<usize>) -> Layout {
        Layout {
            types: self.types.clone(),
            time: self.time,
            second_key: self.second_key,
            partition,
            in_key_order: false,
        }
    }

    pub fn shaped(self, partition: Option<usize>) -> Shaped {
        let Self { may_be_null, second_key, order, .. } = self;
        let timeline = self.time.map(|column| Timeline { column, may_be_null, second_key, order });
        Shaped { plan: self.plan, width: self.types.len(), partition, timeline }
    }
}
