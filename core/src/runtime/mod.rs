//! The only module that names glommio, and the seams that tests replace: [`Disk`], [`Clock`] and [`Socket`].

mod clock;
mod disk;
mod executor;
mod probe;
mod signal;
mod socket;
mod uring_disk;

pub use clock::{Clock, ManualClock, SystemClock, timeout};
pub use disk::{Disk, File, SECTOR_BYTES};
pub use executor::{CoreThread, Queue, Task, allowed_cpus, block_on, spawn, start_core, yield_if_needed};
pub use probe::{UringUnavailable, probe_io_uring};
pub use signal::Signal;
pub use socket::{Accepted, Listener, Socket, connect};
pub use uring_disk::UringDisk;
