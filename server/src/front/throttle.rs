//! Slows down the guessing of passwords.
//!
//! Each failure puts its source half a second in debt, and a source in too much debt waits, whether or not its next
//! password is right. Invariant: a new guess is charged before it is checked, so neither many connections nor hanging
//! up early buys more guesses.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ahash::{AHashMap, RandomState};
use tidemill_core::{Result, bail};
use tidemill_sql::access::Fingerprint;

const FAILURE_MS: i64 = 500;
/// The debt that costs no waiting, which allows for slips of the finger.
const FREE_MS: i64 = 4 * FAILURE_MS;
/// Beyond this a login is refused rather than kept waiting.
const WAIT_MS_MAX: i64 = 5000;
const DEBT_MS_MAX: i64 = FREE_MS + WAIT_MS_MAX + FAILURE_MS;
/// Further sources share one debt until others' are paid.
const SOURCES_MAX: usize = 1 << 14;
const DEADLINES: usize = 4096;

/// Who guesses whose password. Failures never slow down another address, or another user.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Source {
    address: IpAddr,
    user: String,
}

impl Source {
    const OVERFLOW: Self = Self { address: IpAddr::V6(Ipv6Addr::UNSPECIFIED), user: String::new() };

    /// `user` is `None` if there is no such user.
    pub fn new(address: IpAddr, user: Option<&str>) -> Self {
        let address = match address.to_canonical() {
            // One IPv6 host commonly has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        Self { address, user: user.unwrap_or_default().to_owned() }
    }
}

#[derive(Default)]
struct Debt {
    paid_at_ms: i64,
    last_guess: Fingerprint,
}

/// Shared by all cores. They take its lock only for a password's first check, or for a source that may have to wait.
pub struct Throttle {
    debts: Mutex<AHashMap<Source, Debt>>,
    /// When the waiting ends, by a source's hash, so that one agent with a stale password puts no lock in others' way.
    deadlines_ms: Box<[AtomicI64]>,
    hasher: RandomState,
}

impl Default for Throttle {
    fn default() -> Self {
        let deadlines_ms = (0..DEADLINES).map(|_| AtomicI64::default()).collect();
        Self { debts: Mutex::default(), deadlines_ms, hasher: RandomState::new() }
    }
}

impl Throttle {
    /// How long the source must wait before a password of its is looked at.
    pub fn delay(&self, source: &Source, now_ms: i64) -> Result<Duration> {
        if !self.may_wait(source, now_ms) {
            return Ok(Duration::ZERO);
        }
        let mut debts = self.debts();
        let source = if debts.len() >= SOURCES_MAX && !debts.contains_key(source) { &Source::OVERFLOW } else { source };
        let Some(debt) = debts.get_mut(source) else { return Ok(Duration::ZERO) };
        // The clock may have stepped back.
        debt.paid_at_ms = debt.paid_at_ms.min(now_ms + DEBT_MS_MAX);
        match debt.paid_at_ms - now_ms - FREE_MS {
            wait_ms if wait_ms > WAIT_MS_MAX => {
                bail!(OVERLOADED, "too many logins from this address have failed; try again in a few seconds")
            }
            wait_ms => Ok(Duration::from_millis(wait_ms.max(0) as u64)),
        }
    }

    /// Charges a guess unless it is the last one again, as when a fleet connects at once. Gives whether it did.
    pub fn charge_if_new(&self, source: &Source, guess: Fingerprint, now_ms: i64) -> bool {
        self.adjust(source, now_ms, |debt| i64::from(std::mem::replace(&mut debt.last_guess, guess) != guess)) > 0
    }

    /// Leaves a wrong guess charged once, and a right one not at all.
    pub fn settle(&self, source: &Source, was_charged: bool, is_wrong: bool, now_ms: i64) {
        self.adjust(source, now_ms, |_| i64::from(is_wrong) - i64::from(was_charged));
    }

    fn adjust(&self, source: &Source, now_ms: i64, failures: impl FnOnce(&mut Debt) -> i64) -> i64 {
        let mut debts = self.debts();
        if debts.len() >= SOURCES_MAX {
            debts.retain(|_, debt| debt.paid_at_ms > now_ms);
        }
        let source = if debts.len() >= SOURCES_MAX && !debts.contains_key(source) { &Source::OVERFLOW } else { source };
        let debt = debts.entry(source.clone()).or_default();
        let failures = failures(debt);
        debt.paid_at_ms = (debt.paid_at_ms.max(now_ms) + failures * FAILURE_MS).min(now_ms + DEBT_MS_MAX);
        self.deadline_ms(source).fetch_max(debt.paid_at_ms - FREE_MS, Relaxed);
        failures
    }

    fn may_wait(&self, source: &Source, now_ms: i64) -> bool {
        [source, &Source::OVERFLOW].iter().any(|source| now_ms < self.deadline_ms(source).load(Relaxed))
    }

    /// The first is the overflow's alone, since everybody heeds it.
    fn deadline_ms(&self, source: &Source) -> &AtomicI64 {
        let hashed = || 1 + self.hasher.hash_one(source) as usize % (DEADLINES - 1);
        &self.deadlines_ms[if *source == Source::OVERFLOW { 0 } else { hashed() }]
    }

    fn debts(&self) -> MutexGuard<'_, AHashMap<Source, Debt>> {
        self.debts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW_MS: i64 = 1_000_000;

    fn source(address: &str, user: &str) -> Source {
        Source::new(address.parse().unwrap(), Some(user))
    }

    #[test]
    fn guesses_beyond_the_first_few_wait_and_then_are_refused() {
        let (throttle, guesser) = (Throttle::default(), source("2001:db8::1", "root"));
        let mut delays = Vec::new();
        while let Ok(delay) = throttle.delay(&guesser, NOW_MS) {
            delays.push(delay.as_millis());
            assert!(throttle.charge_if_new(&guesser, [delays.len() as u8; 32], NOW_MS));
        }
        assert_eq!((&delays[..7], delays.len()), (&[0, 0, 0, 0, 0, 500, 1000][..], 15));
        assert!(throttle.delay(&source("2001:db8::2", "root"), NOW_MS).is_err());
        for bystander in [source("2001:db8::1", "ada"), source("192.0.2.1", "root")] {
            assert_eq!(throttle.delay(&bystander, NOW_MS), Ok(Duration::ZERO));
        }
        assert_eq!(throttle.delay(&guesser, NOW_MS + 5500), Ok(Duration::ZERO));
    }

    #[test]
    fn a_source_that_waits_sends_hardly_any_other_to_the_lock() {
        let (throttle, stale) = (Throttle::default(), source("192.0.2.1", "agent"));
        (0..10).for_each(|_| throttle.settle(&stale, false, true, NOW_MS));
        let others = (0..1000).map(|number| source("192.0.2.2", &format!("user{number}")));
        assert!(throttle.may_wait(&stale, NOW_MS));
        assert!(others.filter(|other| throttle.may_wait(other, NOW_MS)).count() < 20);
    }

    #[test]
    fn one_password_costs_nothing_if_it_is_right_and_each_time_if_it_is_wrong() {
        for (is_wrong, delay_ms) in [(false, 0), (true, 3000)] {
            let (throttle, fleet) = (Throttle::default(), source("192.0.2.1", "agent"));
            let charges: Vec<_> = (0..10).map(|_| throttle.charge_if_new(&fleet, [7; 32], NOW_MS)).collect();
            assert_eq!(throttle.delay(&fleet, NOW_MS), Ok(Duration::ZERO));
            charges.into_iter().for_each(|was_charged| throttle.settle(&fleet, was_charged, is_wrong, NOW_MS));
            assert_eq!(throttle.delay(&fleet, NOW_MS), Ok(Duration::from_millis(delay_ms)));
        }
    }
}
