//! Finds out, before any executor starts, whether io_uring works here and if not why.

use std::io;

use io_uring::{IoUring, Probe, opcode};

/// The least RLIMIT_MEMLOCK that glommio accepts.
const MEMLOCK_BYTES_MIN: u64 = 512 << 10;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UringUnavailable {
    #[error(
        "io_uring is switched off by the sysctl kernel.io_uring_disabled={0}; run `sysctl -w kernel.io_uring_disabled=0`"
    )]
    Sysctl(u8),
    #[error(
        "io_uring is blocked, most likely by a container's seccomp profile; allow io_uring_setup, io_uring_enter and \
         io_uring_register in the profile, or run the container with `--security-opt seccomp=unconfined`"
    )]
    Seccomp,
    #[error(
        "io_uring needs more locked memory than the limit of {0} KiB allows; raise it with `ulimit -l 8192`, \
         LimitMEMLOCK=8M in a systemd unit, or `--ulimit memlock=8388608` for a container"
    )]
    Memlock(u64),
    #[error("this kernel lacks io_uring or some of its operations; use Linux 5.8 or later, built with CONFIG_IO_URING")]
    Kernel,
    #[error("io_uring cannot be set up: {0}")]
    Other(String),
}

pub fn probe_io_uring() -> Result<(), UringUnavailable> {
    let memlock_bytes = memlock_limit();
    let mut operations = Probe::new();
    IoUring::new(8).and_then(|ring| ring.submitter().register_probe(&mut operations)).map_err(|error| {
        let sysctl = std::fs::read_to_string("/proc/sys/kernel/io_uring_disabled").ok();
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let filtered = status.lines().any(|line| line.split_whitespace().eq(["Seccomp:", "2"]));
        diagnose(&error, sysctl.and_then(|text| text.trim().parse().ok()).unwrap_or(0), filtered, memlock_bytes)
    })?;
    if ![opcode::Statx::CODE, opcode::OpenAt::CODE, opcode::Recv::CODE]
        .into_iter()
        .all(|code| operations.is_supported(code))
    {
        return Err(UringUnavailable::Kernel);
    }
    if memlock_bytes < MEMLOCK_BYTES_MIN {
        return Err(UringUnavailable::Memlock(memlock_bytes >> 10));
    }
    Ok(())
}

fn diagnose(error: &io::Error, sysctl: u8, seccomp_filtered: bool, memlock_bytes: u64) -> UringUnavailable {
    match error.raw_os_error() {
        Some(libc::EPERM) if sysctl != 0 => UringUnavailable::Sysctl(sysctl),
        Some(libc::EPERM | libc::EACCES) => UringUnavailable::Seccomp,
        Some(libc::ENOSYS) if seccomp_filtered => UringUnavailable::Seccomp,
        Some(libc::ENOSYS | libc::EINVAL) => UringUnavailable::Kernel,
        Some(libc::ENOMEM) => UringUnavailable::Memlock(memlock_bytes >> 10),
        _ => UringUnavailable::Other(error.to_string()),
    }
}

fn memlock_limit() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: `limit` is a valid structure for the call to fill; on failure it is left as it was.
    unsafe { libc::getrlimit(libc::RLIMIT_MEMLOCK, &mut limit) };
    limit.rlim_cur
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_refusal_gets_its_own_cause() {
        let cause = |code, sysctl, filtered| diagnose(&io::Error::from_raw_os_error(code), sysctl, filtered, 65536);
        assert_eq!(cause(libc::EPERM, 2, true), UringUnavailable::Sysctl(2));
        assert_eq!(cause(libc::EPERM, 0, true), UringUnavailable::Seccomp);
        assert_eq!(cause(libc::ENOSYS, 0, true), UringUnavailable::Seccomp);
        assert_eq!(cause(libc::ENOSYS, 0, false), UringUnavailable::Kernel);
        assert_eq!(cause(libc::ENOMEM, 0, false), UringUnavailable::Memlock(64));
    }
}
