//! Reading a packet's flow, so that every fragment of it gives the same one.

use std::time::Duration;

use pipeline_spec::{DropReason, Time};

use super::Pass;
use crate::flow::{Flow, Transport};
use crate::job::PacketMeta;
use crate::tables::index::fold;
use crate::wire::ip::{Fragment, Header, Upper, by_family};
use crate::wire::transport;
use crate::{Packet, Ports};

const ENTRIES: usize = 4096;
const LIFETIME: Duration = Duration::from_secs(5);

/// The transport fields of recent first fragments. A newer one may push an older one out.
pub(super) struct FirstFragments(Box<[Entry]>);

#[derive(Clone, Copy, Default)]
struct Entry {
    packet: u64,
    expires: Time,
    protocol: u8,
    transport: Transport,
}

impl FirstFragments {
    pub fn new() -> Self {
        Self(vec![Entry::default(); ENTRIES].into())
    }

    #[cold]
    fn complete(&mut self, mut flow: Flow, fragment: Fragment, now: Time) -> Flow {
        // An IPv4 id counts per protocol. IPv6's later fragments may not name the protocol.
        let packet = hash(
            &flow,
            u64::from(fragment.id) << 8 | u64::from(if flow.v6 { 0 } else { flow.protocol }),
        );
        let entry = &mut self.0[(packet >> 52) as usize % ENTRIES];
        if fragment.offset == 0 {
            *entry = Entry {
                packet,
                expires: now + LIFETIME,
                protocol: flow.protocol,
                transport: flow.transport,
            };
        } else if entry.packet == packet && now < entry.expires {
            (flow.protocol, flow.transport) = (entry.protocol, entry.transport);
        }
        flow
    }
}

/// Of the flow's addresses and `rest`. Its high bits are the best.
#[inline]
fn hash(flow: &Flow, rest: u64) -> u64 {
    let addresses = fold(flow.source).rotate_left(23) ^ fold(flow.destination);
    fold(u128::from(addresses) << 64 | u128::from(rest)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl<P: Packet, Io: Ports<Packet = P>> Pass<'_, P, Io> {
    #[inline]
    pub(super) fn flow<H: Header>(&mut self, header: &H, upper: &Upper, bytes: &[u8]) -> Flow {
        let flow = transport::flow(header, upper, bytes);
        upper.fragment.map_or(flow, |fragment| {
            self.state
                .first_fragments
                .complete(flow, fragment, self.now)
        })
    }

    /// The flow of a valid packet.
    pub(super) fn flow_of<H: Header>(&mut self, bytes: &[u8]) -> Result<Flow, DropReason> {
        let header = H::view(bytes)?;
        Ok(self.flow(header, &header.upper(bytes)?, bytes))
    }

    /// The same for all packets of a flow. What is not IP hashes by its tunnel.
    #[inline(never)]
    pub(super) fn flow_hash(&mut self, packet: &P, meta: &PacketMeta) -> u32 {
        let bytes = meta
            .ip
            .of(packet.bytes())
            .ok()
            .filter(|_| meta.outer.fault.is_none());
        let flow =
            bytes.and_then(|bytes| by_family!(meta.ip.v6, |H| self.flow_of::<H>(bytes)).ok());
        let ports = match flow.map(|flow| flow.transport) {
            Some(Transport::Ports {
                source,
                destination,
                ..
            }) => u32::from(source) << 16 | u32::from(destination),
            Some(Transport::Spi(spi)) => spi,
            Some(Transport::Icmp(_) | Transport::Unknown) => 0,
            None => meta.id,
        };
        let flow = flow.unwrap_or_default();
        (hash(&flow, u64::from(ports) << 8 | u64::from(flow.protocol)) >> 32) as u32
    }
}
