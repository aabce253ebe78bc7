//! Wider instructions than the build assumes, chosen at run time so that one binary runs everywhere.

/// Runs `kernel` compiled for AVX2 and BMI2 if this CPU has them. Only code that is inlined into the closure gains,
/// so mark the closure and what it calls `#[inline(always)]`. The result never depends on the CPU.
#[inline(always)]
pub fn vectorised<T>(kernel: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt")]
        fn wide<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        use std::is_x86_feature_detected as has;
        if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("lzcnt") {
            // SAFETY: the CPU has every feature that `wide` is compiled for.
            return unsafe { wide(kernel) };
        }
    }
    kernel()
}
