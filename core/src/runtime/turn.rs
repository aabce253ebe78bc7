//! Lets the tasks of one core take turns at something that spans several awaits.

use std::cell::{Cell, RefCell};

use super::Signal;

#[derive(Default)]
pub struct Turn {
    next_ticket: Cell<u64>,
    /// The tickets that hold or await the turn, oldest first.
    line: RefCell<Vec<u64>>,
    passed: Signal,
}

/// A place in the line. Dropping it passes the turn on.
pub struct Ticket<'a>(&'a Turn, u64);

impl Turn {
    /// Turns come in the order in which they are asked for.
    pub async fn take(&self) -> Ticket<'_> {
        let ticket = Ticket(self, self.next_ticket.replace(self.next_ticket.get() + 1));
        self.line.borrow_mut().push(ticket.1);
        self.passed.until(|| self.line.borrow()[0] == ticket.1).await;
        ticket
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.line.borrow_mut().retain(|&ticket| ticket != self.1);
        self.0.passed.raise();
    }
}
