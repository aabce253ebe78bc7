//! How a TSMA's gist of a column stands for that column's rows.

use tidemill_core::scan::Gist;
use tidemill_core::{Batch, Column, Physical, Result, Value};

use super::accumulator::{export_each, put_floats};
use super::{Accumulator, Aggregate, Call, Layout, Run, States};

impl Call {
    /// Whether a gist's detail serves, provided that a selector carries nothing but the time beside its argument.
    pub fn reads_details(&self) -> bool {
        matches!(self.function, Aggregate::First | Aggregate::Last | Aggregate::Variance { .. })
    }

    /// Only for a call that reads summaries or details.
    pub fn add_gist(&self, accumulator: &mut dyn Accumulator, slot: u32, gist: &Gist, layout: &Layout) -> Result<()> {
        let Gist { summary, detail } = gist;
        match (&self.function, detail) {
            (Aggregate::Variance { .. }, Some(detail)) => {
                let moments = [summary.non_null as f64, summary.mean().unwrap_or(f64::NAN), detail.squares];
                let state = export_each(&[slot], |_, out| put_floats(out, moments));
                accumulator.merge(&mut States(state.into_iter()), &[slot])
            }
            (Aggregate::First | Aggregate::Last, Some(detail)) => {
                let (time, value) = if self.function == Aggregate::First { &detail.first } else { &detail.last };
                let mut columns = vec![Column::new(Physical::Int); layout.types.len()];
                for &position in self.carried[1..].iter().chain(&layout.time) {
                    columns[position] = Column::repeated(Physical::Int, &Value::Int(*time), 1);
                }
                columns[self.carried[0]] = Column::repeated(layout.types[self.carried[0]].physical(), value, 1);
                accumulator.update(&Batch { columns, rows: 1 }, &[Run::new(0..1, slot)])
            }
            _ if self.reads_details() => Ok(()),
            _ => {
                accumulator.add_summary(slot as usize, summary);
                Ok(())
            }
        }
    }
}
