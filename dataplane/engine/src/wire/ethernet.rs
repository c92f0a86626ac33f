//! Ethernet II with up to two VLAN tags.

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, Mac};

use super::{array, be16};

pub const LEN: usize = 14;

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const NSH: u16 = 0x894f;

pub struct Frame {
    /// Each tag's priority, drop eligibility and id, the outermost first.
    pub tags: ArrayVec<u16, 2>,
    pub ether_type: u16,
    /// Where the payload starts.
    pub payload: usize,
}

pub fn parse(bytes: &[u8]) -> Result<Frame, DropReason> {
    let mut tags = ArrayVec::new();
    loop {
        let at = 12 + 4 * tags.len();
        let ether_type = be16(bytes, at).ok_or(DropReason::Truncated)?;
        if !matches!(ether_type, 0x8100 | 0x88a8 | 0x9100) {
            return Ok(Frame {
                tags,
                ether_type,
                payload: at + 2,
            });
        }
        let tag = be16(bytes, at + 2).ok_or(DropReason::Truncated)?;
        tags.try_push(tag).map_err(|_| DropReason::TooDeep)?;
    }
}

/// Names a stack of VLAN ids. Id zero only carries a priority, so it does not count.
pub fn vlan_key(tags: impl IntoIterator<Item = u16>) -> u32 {
    let ids = tags
        .into_iter()
        .map(|tag| tag & 0xfff)
        .filter(|&id| id != 0);
    ids.fold(0, |key, id| key << 12 | u32::from(id))
}

pub fn destination(frame: &[u8]) -> Mac {
    Mac(array(frame, 0).unwrap_or_default())
}

pub fn source(frame: &[u8]) -> Mac {
    Mac(array(frame, 6).unwrap_or_default())
}
