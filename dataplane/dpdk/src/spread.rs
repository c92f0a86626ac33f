//! Spreading one tunnel peer's packets over the receive queues. They all have the same outer
//! addresses and ports, so the usual hash gives them to one queue.

use std::fmt;

use dpdk_sys as sys;

use crate::log;

/// What a device with several receive queues hashes of a GTP-U packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    OuterHeader,
    Teid,
    InnerHeader,
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OuterHeader => "the outer header at best",
            Self::Teid => "the TEID",
            Self::InnerHeader => "the inner header",
        })
    }
}

/// The fields to hash, of those that a device offers.
pub(crate) fn hashed_fields(offered: u64) -> u64 {
    let usual = sys::KEDGE_ETH_RSS_IP | sys::KEDGE_ETH_RSS_UDP | sys::KEDGE_ETH_RSS_TCP;
    offered & (usual | sys::KEDGE_ETH_RSS_GTPU)
}

/// Asks a device that does not hash the TEID for flow rules that hash the inner header.
///
/// # Safety
///
/// The port has started with this many receive queues, and nothing else is setting it up.
pub(crate) unsafe fn set_up(port: u16, queues: u16, hashed: u64) -> Spread {
    if hashed & sys::KEDGE_ETH_RSS_GTPU != 0 {
        return Spread::Teid;
    }
    let mut is_taken = false;
    // A rule for each outer family, with and without a PDU session container, and inner family.
    for rule in (0..8).filter(|_| hashed != 0) {
        let [outer_v6, container, inner_v6] = [4, 2, 1].map(|bit| rule & bit != 0);
        // SAFETY: By the caller's promise.
        is_taken |=
            unsafe { sys::kedge_spread_gtpu(port, queues, outer_v6, container, inner_v6) } == 0;
    }
    log::forget();
    match is_taken {
        true => Spread::InnerHeader,
        false => Spread::OuterHeader,
    }
}
