//! Ethernet II with up to two VLAN tags.

use pipeline_spec::{DropReason, Mac};

use super::{array, be16};

pub const LEN: usize = 14;

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const NSH: u16 = 0x894f;

pub struct Frame {
    /// The outermost tag's priority, drop eligibility and id.
    pub tag: Option<u16>,
    /// The tags' ids, as [`vlan_key`] gives them.
    pub vlans: u32,
    pub ether_type: u16,
    /// Where the payload starts.
    pub payload: usize,
}

#[inline(always)]
pub fn parse(bytes: &[u8]) -> Result<Frame, DropReason> {
    let field = |at| be16(bytes, at).ok_or(DropReason::Truncated);
    let is_tag = |ether_type| matches!(ether_type, 0x8100 | 0x88a8 | 0x9100);
    let frame = |tags: &[u16], ether_type| Frame {
        tag: tags.first().copied(),
        vlans: vlan_key(tags.iter().copied()),
        ether_type,
        payload: LEN + 4 * tags.len(),
    };
    match field(12)? {
        first if !is_tag(first) => Ok(frame(&[], first)),
        _ => match (field(14)?, field(16)?) {
            (outer, second) if !is_tag(second) => Ok(frame(&[outer], second)),
            (outer, _) => match (field(18)?, field(20)?) {
                (inner, third) if !is_tag(third) => Ok(frame(&[outer, inner], third)),
                _ => field(22).and(Err(DropReason::TooDeep)),
            },
        },
    }
}

/// Names a stack of VLAN ids. Id zero only carries a priority, so it does not count.
#[inline(always)]
pub fn vlan_key(tags: impl IntoIterator<Item = u16>) -> u32 {
    let ids = tags
        .into_iter()
        .map(|tag| tag & 0xfff)
        .filter(|&id| id != 0);
    ids.fold(0, |key, id| key << 12 | u32::from(id))
}

#[inline(always)]
pub fn of_family(v6: bool) -> u16 {
    if v6 { IPV6 } else { IPV4 }
}

#[inline]
pub fn destination(frame: &[u8]) -> Mac {
    Mac(array(frame, 0).unwrap_or_default())
}

#[inline]
pub fn source(frame: &[u8]) -> Mac {
    Mac(array(frame, 6).unwrap_or_default())
}
