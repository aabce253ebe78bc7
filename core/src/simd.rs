//! Wider instructions than the build assumes, chosen at run time so that one binary runs everywhere.
//!
//! Invariant: no result depends on the width. [`at_most`] lets tests show that.

use std::cell::Cell;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Width {
    Portable,
    /// With BMI2.
    Avx2,
    /// With VBMI2, which leaves out the early CPUs that slow their clock for wide vectors.
    Avx512,
}

impl Width {
    pub const ALL: [Self; 3] = [Self::Portable, Self::Avx2, Self::Avx512];

    fn of_cpu() -> Self {
        #[cfg(target_arch = "x86_64")]
        {
            use std::is_x86_feature_detected as has;
            if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("lzcnt") && has!("popcnt") {
                let has_base = has!("avx512f") && has!("avx512bw") && has!("avx512dq") && has!("avx512vl");
                return if has_base && has!("avx512vbmi") && has!("avx512vbmi2") { Self::Avx512 } else { Self::Avx2 };
            }
        }
        Self::Portable
    }
}

thread_local! {
    static WIDTH: Cell<Width> = Cell::new(Width::of_cpu());
}

/// The CPU has every feature of this width.
#[inline(always)]
pub fn width() -> Width {
    WIDTH.get()
}

/// Runs `work` as on a CPU that has no more.
pub fn at_most<T>(limit: Width, work: impl FnOnce() -> T) -> T {
    let before = WIDTH.replace(limit.min(Width::of_cpu()));
    let outcome = work();
    WIDTH.set(before);
    outcome
}

/// Runs `kernel` compiled for AVX2 if this CPU has it. Only code that is inlined into the closure gains, so mark the
/// closure and what it calls `#[inline(always)]`.
#[inline(always)]
pub fn vectorised<T>(kernel: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if width() >= Width::Avx2 {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn wide<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        // SAFETY: the CPU has every feature that `wide` is compiled for.
        return unsafe { wide(kernel) };
    }
    kernel()
}

/// As [`vectorised`], up to AVX-512. It is for short loops over 64-bit words, since each width is another copy.
#[inline(always)]
pub fn widest<T>(kernel: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if width() == Width::Avx512 {
        #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,bmi1,bmi2,lzcnt,popcnt")]
        fn wider<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        // SAFETY: the CPU has every feature that `wider` is compiled for.
        return unsafe { wider(kernel) };
    }
    vectorised(kernel)
}
