//! Ctrl-C while a statement runs. The first cancels the statement; a second one ends the shell at once.

use std::sync::atomic::{AtomicBool, Ordering};

/// What shells report for a command that SIGINT ended.
pub const EXIT_STATUS: u8 = 130;

static RAISED: AtomicBool = AtomicBool::new(false);

pub fn is_raised() -> bool {
    RAISED.load(Ordering::Relaxed)
}

/// Catches SIGINT while it lives. At other times the signal has its usual effect.
pub struct Catcher(libc::sighandler_t);

impl Catcher {
    pub fn install() -> Self {
        RAISED.store(false, Ordering::Relaxed);
        // SAFETY: the handler uses only an atomic and `_exit`, both of which are safe inside a signal.
        Self(unsafe { libc::signal(libc::SIGINT, on_interrupt as *const () as libc::sighandler_t) })
    }
}

impl Drop for Catcher {
    fn drop(&mut self) {
        // SAFETY: this puts back the disposition that `signal` itself returned.
        unsafe { libc::signal(libc::SIGINT, self.0) };
    }
}

extern "C" fn on_interrupt(_signal: libc::c_int) {
    if RAISED.swap(true, Ordering::Relaxed) {
        // SAFETY: `_exit` runs no destructor and may be called inside a signal.
        unsafe { libc::_exit(EXIT_STATUS.into()) };
    }
}
