//! Bounds on the replies that strangers can draw from the node.

use pipeline_spec::BitRate;

use crate::meter::{Bucket, Leases, Ticks};

/// Each kind has its own allowance, so that a flood of one does not silence the others.
#[derive(Clone, Copy)]
pub enum Reply {
    IcmpError,
    TooBig,
    GtpError,
    Ping,
    GtpEcho,
    Discovery,
    Solicitation,
    RouterAdvertisement,
    Event,
}

pub struct ReplyLimits {
    /// Counts each reply as a byte. `None` allows no replies.
    bucket: Option<Bucket>,
    kinds: [Leases; Reply::Event as usize + 1],
}

impl ReplyLimits {
    pub fn new(per_second: u32, workers: usize) -> Self {
        Self {
            bucket: (per_second > 0).then(|| Bucket::new(BitRate(u64::from(per_second) * 8), None)),
            kinds: std::array::from_fn(|_| Leases::new(workers + 1)),
        }
    }

    /// `thread` is a worker's number, or the count of workers for the host thread.
    pub fn allow(&self, kind: Reply, thread: usize, now: Ticks) -> bool {
        let leases = &self.kinds[kind as usize];
        let allowed = self
            .bucket
            .is_some_and(|bucket| leases.conforms(&bucket, thread, now, 1));
        if allowed {
            leases.charge(thread, 1);
        }
        allowed
    }
}
