//! UNION and UNION ALL.

use tidemill_core::{DataType, Field, Result, bail};

use super::finish::{Clauses, Shaped};
use super::relation::Relation;
use super::terms::{Item, Terms};
use super::{Context, Planned};
use crate::ast;
use crate::expr::{Expr, common_type};
use crate::query::plan::{Plan, Source};
use crate::query::stage::Stage;

pub async fn plan(
    context: Context<'_>,
    query: &ast::Query,
    first: &ast::Query,
    rest: &[ast::Union],
) -> Result<Planned> {
    let mut united = context.subquery(first).await?;
    let binder = &context.binder.with_precision(united.precision);
    if !rest.is_empty() {
        let mut branches = vec![united];
        for branch in rest {
            let planned = Context { binder, ..context }.subquery(&branch.query).await?;
            check_fit(&branches[0], &planned).map_err(|error| binder.locate(branch.query.span, error))?;
            branches.push(planned);
        }
        let (mut fields, precision) = (branches[0].fields.clone(), branches[0].precision);
        for (field, later) in branches[1..].iter().flat_map(|branch| branch.fields.iter().enumerate()) {
            fields[field].data_type = widened(fields[field].data_type, later.data_type);
        }
        // Operators group leftwards, so the last plain UNION removes the duplicates of every branch up to its own.
        let last_distinct = rest.iter().rposition(|branch| !branch.all).map(|position| position + 1);
        let mut plans = Vec::new();
        for (position, Planned { mut plan, fields: own, .. }) in branches.into_iter().enumerate() {
            let convert = |(position, own): (usize, &Field)| match (
                Expr::column(position, own.data_type),
                fields[position].data_type,
            ) {
                (column, wanted) if own.data_type.same_kind(wanted) => Ok(column),
                (column, wanted) => binder.cast(column, wanted),
            };
            plan.project(own.iter().enumerate().map(convert).collect::<Result<_>>()?);
            plans.push(plan);
            if Some(position) == last_distinct {
                plans = vec![Plan { source: Source::Union(plans), stages: vec![Stage::Distinct] }];
            }
        }
        united = Planned { plan: Source::Union(plans).into(), fields, precision, timeline: None };
    }

    let (fields, precision, timeline) = (united.fields.clone(), united.precision, united.timeline);
    let relation = Relation::of(united, None);
    let item = |(position, field): (usize, &Field)| Item { name: field.name.clone(), expr: relation.column(position) };
    let (items, mut terms): (Vec<Item>, _) =
        (fields.iter().enumerate().map(item).collect(), Terms::new(binder, &relation));
    let order = query.order_by.iter().map(|key| terms.sort_key(&key.expr, &items)).collect::<Result<_>>()?;
    if !terms.list.is_empty() || query.slimit.is_some() {
        bail!(INVALID_OPERATION, "a union has no groups for aggregates or SLIMIT; put it in a subquery");
    }
    let items: Vec<Expr> = items.into_iter().map(|item| item.expr).collect();
    let shaped = Shaped { plan: relation.plan(items.clone())?.0, width: items.len(), partition: None, timeline };
    Clauses { query, is_distinct: false, is_outermost: false, items, having: None, order }
        .finish(shaped, fields, precision)
}

fn check_fit(first: &Planned, later: &Planned) -> Result<()> {
    if later.fields.len() != first.fields.len() {
        bail!(
            COLUMN_COUNT,
            "this branch of the union has {} columns, but the first has {}",
            later.fields.len(),
            first.fields.len()
        );
    }
    if later.precision != first.precision && later.fields.iter().any(|field| field.data_type == DataType::Timestamp) {
        let (later, first) = (later.precision.name(), first.precision.name());
        bail!(
            INVALID_OPERATION,
            "this branch of the union counts time in {later}, but the first in {first}; use TO_ISO8601"
        );
    }
    Ok(())
}

/// The first branch's type, long enough for a later branch's strings.
fn widened(first: DataType, later: DataType) -> DataType {
    match (first, first.length()) {
        (DataType::Null, _) => later,
        (_, Some(length)) => {
            let needed = later.length().or_else(|| common_type(first, later)?.length()).unwrap_or(0);
            // A character takes up to four bytes.
            let needed =
                if matches!((first, later), (DataType::VarChar(_), DataType::NChar(_))) { 4 * needed } else { needed };
            first.with_length(length.max(needed))
        }
        _ => first,
    }
}
