//! Resolves a query's names, checks that it means something, and builds its plan.
//!
//! A SELECT's expressions are first bound over its relation's columns, with aggregates and the like as further
//! columns, its terms. Each kind of query then computes the terms, and rewrites the expressions over what it gives.

mod fill;
mod finish;
mod group;
mod input;
mod interp;
mod join;
mod relation;
mod select;
mod terms;
mod tsma;
mod union;
mod window;

use std::cell::Cell;

use futures_util::future::LocalBoxFuture;
use tidemill_core::{DataType, Field, Precision, Result, bail};
pub use window::grid_of;

use super::plan::Plan;
use crate::expr::{Binder, Expr, Op};
use crate::{Session, ast};

/// Subqueries and views within each other.
const DEPTH_MAX: usize = 64;
/// Tables and views named in one statement, counting those that views name.
const RELATIONS_MAX: usize = 4096;

pub struct Planned {
    pub plan: Plan,
    pub fields: Vec<Field>,
    pub precision: Precision,
    pub timeline: Option<Timeline>,
}

/// The column that places rows in time.
#[derive(Debug, Clone, Copy)]
pub struct Timeline {
    pub column: usize,
    pub may_be_null: bool,
    /// The rest of a composite key.
    pub second_key: Option<usize>,
    /// `Some` if all rows come in its order.
    pub order: Option<Direction>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Ascending,
    Descending,
}

/// Where in a statement a query stands.
#[derive(Clone, Copy)]
struct Context<'a> {
    session: &'a Session,
    /// Its precision is that of a query which reads no table.
    binder: &'a Binder,
    sql: &'a str,
    /// Within a view, the database in which names are looked up.
    database: Option<&'a str>,
    /// 0 for the query whose rows go to the client.
    depth: usize,
    relations: &'a Cell<usize>,
}

pub async fn plan(session: &Session, sql: &str, query: &ast::Query) -> Result<Planned> {
    let (binder, relations) = (&Binder::new(session, sql, Precision::Millis), &Cell::new(0));
    let mut planned = Context { session, binder, sql, database: None, depth: 0, relations }.query(query).await?;
    if !session.cluster.catalog().nodes.qnodes.is_empty() {
        planned.plan.delegate();
    }
    Ok(planned)
}

impl<'a> Context<'a> {
    fn query(self, query: &'a ast::Query) -> LocalBoxFuture<'a, Result<Planned>> {
        Box::pin(async move {
            match &query.body {
                ast::QueryBody::Select(body) => {
                    select::plan(self, query, body, self.relation(body.from.as_ref()).await?)
                }
                ast::QueryBody::Union(first, rest) => union::plan(self, query, first, rest).await,
            }
        })
    }

    async fn subquery(self, query: &'a ast::Query) -> Result<Planned> {
        if self.depth == DEPTH_MAX {
            bail!(STATEMENT_TOO_LONG, "subqueries and views nest more than {DEPTH_MAX} deep; does a view read itself?");
        }
        let mut planned = Self { depth: self.depth + 1, ..self }.query(query).await?;
        planned.plan.seal();
        Ok(planned)
    }

    fn count_relation(self) -> Result<()> {
        if self.relations.replace(self.relations.get() + 1) == RELATIONS_MAX {
            bail!(
                STATEMENT_TOO_LONG,
                "the query and its views name more than {RELATIONS_MAX} tables; use a supertable"
            );
        }
        Ok(())
    }
}

/// The expressions that one stage is to compute for the next.
#[derive(Default)]
struct Columns(Vec<Expr>);

impl Columns {
    /// Adds a column even if there is an equal one.
    fn push(&mut self, expr: Expr) -> usize {
        self.0.push(expr);
        self.0.len() - 1
    }

    fn add(&mut self, expr: &Expr) -> usize {
        self.0.iter().position(|known| known == expr).unwrap_or_else(|| self.push(expr.clone()))
    }

    /// Adds it, and returns what reads it in the next stage.
    fn pass(&mut self, expr: &Expr) -> Expr {
        Expr::column(self.add(expr), expr.data_type)
    }

    fn types(&self) -> Vec<DataType> {
        self.0.iter().map(|expr| expr.data_type).collect()
    }
}

/// Offers each node to `replace`, from the top down, and goes no further into those that it replaces.
fn rewrite(expr: &mut Expr, replace: &mut dyn FnMut(&Expr) -> Result<Option<Expr>>) -> Result<()> {
    match replace(expr)? {
        Some(replacement) => *expr = replacement,
        None => expr.args.iter_mut().try_for_each(|arg| rewrite(arg, replace))?,
    }
    Ok(())
}

fn is_not_null(expr: Expr) -> Expr {
    let is_null = Expr { op: Op::IsNull, args: vec![expr], data_type: DataType::Bool };
    Expr { op: Op::Not, args: vec![is_null], data_type: DataType::Bool }
}
