//! The control thread, which owns the agent, and the ways in and out of it.
//!
//! A front end puts a job in the queue through a [`Handle`]. The thread runs it, and the reply
//! waits in the outbox until the store writer has had the job's changes stored.

mod backend;
mod groups;
mod handle;
mod latency;
mod outbox;
mod pause;
mod queue;
mod role;
mod store_status;
mod store_writer;
mod subscriptions;
mod thread;
mod write_lock;

use std::sync::LazyLock;
use std::time::{Instant, SystemTime};

use pipeline_spec::Time;

pub use self::backend::{Backend, Cluster, open_disk};
pub use self::handle::{Handle, Unavailable};
pub use self::latency::{FrontEnd, Latencies};
pub use self::store_writer::StoreWriter;
pub use self::subscriptions::Subscription;
pub use self::thread::spawn;

/// The time since 1970, from a clock that does not follow steps of the system's.
pub fn now() -> Time {
    static START: LazyLock<(Time, Instant)> = LazyLock::new(|| {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        (Time(0) + since, Instant::now())
    });
    START.0 + START.1.elapsed()
}
