//! Who has sent a packet that asks the node for work, so that the work can be shared fairly.

use crate::job::{ErrorReply, Extent, Flags, HostTask, PacketMeta};
use crate::tables::index::fold;
use crate::wire::array;

/// The number of levels at which a [`Requester`] is known.
pub const LEVELS: usize = 3;

/// A sender is known at three levels: its interface, its MAC on that interface, and its IP address
/// behind that MAC. The address tells apart the base stations behind one router. The MAC and the
/// interface still hold a sender that varies its address.
#[derive(Clone, Copy, Default)]
pub struct Requester {
    keys: [u64; LEVELS],
}

impl Requester {
    /// The sender of a packet for which the host thread would do `task`.
    pub fn of(frame: &[u8], meta: &PacketMeta, task: HostTask) -> Self {
        let header = match task {
            HostTask::Gtpu
            | HostTask::Reject(ErrorReply::UnknownTeid | ErrorReply::UnknownExtension) => {
                Extent::new(meta.outer.start.into(), 0, meta.outer.v6)
            }
            _ => meta.ip,
        };
        let v4 = |offset| array(frame, header.start() + offset).map(u32::from_be_bytes);
        let address = match task {
            HostTask::Arp => v4(14).map(u128::from),
            _ if header.v6 => array(frame, header.start() + 8).map(u128::from_be_bytes),
            _ => v4(12).map(u128::from),
        };
        // The eight bytes at offset 4 end with the source MAC.
        let link = array(frame, 4).filter(|_| !meta.flags.contains(Flags::UNWRAPPED));
        let mac = link.map_or(0, u64::from_be_bytes) << 16;
        Self::new(meta.interface.0, mac, address.unwrap_or(0))
    }

    pub(crate) fn new(interface: u16, mac: u64, address: u128) -> Self {
        let within = |outer: u64, inner: u64| fold(u128::from(outer ^ 1) << 64 | u128::from(inner));
        let interface = within(0, interface.into());
        let station = within(interface, mac);
        Self {
            keys: [interface, station, within(station, fold(address))],
        }
    }

    /// For each level, two positions in a table of `cells` counters (a count-min sketch). The
    /// smaller of the two counts is the level's, so a collision in one cell does no harm. Users of
    /// one table keep their counts apart by `salt`.
    pub fn cells(self, salt: u8, cells: usize) -> [[usize; 2]; LEVELS] {
        self.keys.map(|key| {
            let hash = fold(u128::from(salt) << 64 | u128::from(key));
            [hash as usize % cells, (hash >> 32) as usize % cells]
        })
    }
}
