//! The short way for the usual packet: a whole IP packet without options, that a session sends
//! into a tunnel or takes out of one, to a neighbour that is known.
//!
//! It makes every check that the general way makes, at fixed offsets and without building its
//! intermediate values. At the first thing that is not usual it declines, with nothing changed,
//! and the general way takes the packet. `fuzz/` holds the two equal.

mod choose;
mod fetch;
mod parse;
mod serve;
mod unwrap;
mod write;

use pipeline_spec::{DropReason, InterfaceId, PortId, SliceId};

pub(super) use self::fetch::fetch_lanes;
pub(super) use self::parse::{Arrival, Parser};
pub(super) use self::serve::serve;
use crate::tables::directory::IngressKey;
use crate::tables::index::Hash;
use crate::wire::ip::Header;

/// Tells the compiler that the way here is seldom taken.
#[cold]
#[inline]
fn rarely() {}

/// Declines the packet unless `condition` holds.
#[inline(always)]
fn require(condition: bool) -> Option<()> {
    if !condition {
        rarely();
        return None;
    }
    Some(())
}

/// The little that is kept of each packet between the stages of a burst. For one that is not
/// usual only the ingress key, the hash, the position and the fate are set.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(super) struct Glance {
    pub ingress: IngressKey,
    /// `None` if no session can have it.
    pub hash: Option<Hash>,
    /// Of the line that the index led to.
    pub position: u32,
    /// The TEID or GRE key, or the UE's address in a plain IPv4 packet.
    pub id: u32,
    /// Of the user's packet.
    pub start: u16,
    /// Of the user's packet, or of the whole frame once that is made.
    pub length: u16,
    pub interface: InterfaceId,
    pub slice: SliceId,
    pub qfi: Option<u8>,
    /// Of the user's packet. `None` if it is not usual.
    pub family: Option<Family>,
    /// It came in a tunnel over IPv6.
    pub over_v6: bool,
    pub fate: Fate,
    /// For the queues, and set only where there are any.
    pub class: u8,
    pub qci: u8,
}

impl Glance {
    #[inline(always)]
    pub fn is_usual(&self) -> bool {
        self.family.is_some()
    }

    #[inline(always)]
    fn user_packet<'f>(&self, frame: &'f [u8]) -> Option<&'f [u8]> {
        let start = usize::from(self.start);
        frame.get(start..start + usize::from(self.length))
    }

    /// That of the user's packet.
    #[inline(always)]
    fn header<'f, H: Header>(&self, frame: &'f [u8]) -> Option<&'f H> {
        let start = usize::from(self.start);
        H::view(frame.get(start..start + H::LEN)?).ok()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Family {
    V4,
    V6,
}

impl Family {
    #[inline(always)]
    fn of<H: Header>() -> Self {
        if H::V6 { Self::V6 } else { Self::V4 }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Fate {
    #[default]
    Open,
    /// The index names this other worker as the owner of its session.
    Away(u8),
    Sent(PortId),
    Dropped(DropReason),
}
