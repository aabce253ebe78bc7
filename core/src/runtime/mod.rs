//! The only module that names glommio, and the seams that tests replace: [`Disk`], [`Clock`], [`Socket`] and [`Host`].

mod clock;
mod disk;
mod executor;
mod host;
mod probe;
mod signal;
mod simulated_disk;
mod slice;
mod socket;
mod turn;
mod uring_disk;

pub use clock::{Clock, ManualClock, SystemClock, timeout};
pub use disk::{Disk, File, SECTOR_BYTES};
pub use executor::{CoreThread, Queue, Task, allowed_cpus, block_on, spawn, start_core};
pub use host::{Host, on_host};
pub use probe::{UringUnavailable, probe_io_uring};
pub use signal::Signal;
pub use simulated_disk::{SimulatedDisk, Synced};
pub use slice::{note_write, yield_if_needed};
pub use socket::{Accepted, Listener, Socket, bind, connect, resolve};
pub use turn::{Ticket, Turn};
pub use uring_disk::UringDisk;
