//! A quick test that spares most frames the trace's whole filter, so that following one subscriber
//! costs the others little.

use ipnet::IpNet;
use pipeline_spec::{GTPU_PORT, PMIP_UDP_PORT, Span, TraceFilter};

use crate::wire::ip::{self, Header, by_family};
use crate::wire::{be16, ethernet, gtpu, transport};

/// A frame can match only if it has an address or a tunnel id within these spans.
pub(super) struct Prefilter {
    /// For IPv4 and IPv6, as [`Header::prefix_word`] gives them.
    addresses: [Span<u64>; 2],
    ids: Span<u32>,
}

impl Prefilter {
    /// `None` if the filter names neither an address nor a tunnel.
    pub fn new(filter: &TraceFilter) -> Option<Self> {
        let (prefixes, ids): (&[IpNet], &[u32]) = match (&filter.subscriber, &filter.host) {
            (Some((prefixes, ids)), _) => (prefixes, ids),
            (None, Some(host)) => (std::slice::from_ref(host), &[]),
            (None, None) => (&[], std::slice::from_ref(filter.tunnel_id.as_ref()?)),
        };
        let addresses = [false, true].map(|v6| {
            let own = prefixes.iter().filter(|own| own.addr().is_ipv6() == v6);
            let ends = own.flat_map(|own| [own.network(), own.broadcast()]);
            let words = ends.map(|end| by_family!(v6, |H| H::prefix_word(ip::bits(end))));
            Span::new(words.clone().min().unwrap_or(1), words.max().unwrap_or(0))
        });
        let (first, last) = (ids.iter().min(), ids.iter().max());
        let ids = Span::new(*first.unwrap_or(&1), *last.unwrap_or(&0));
        Some(Self { addresses, ids })
    }

    /// It rules out only plain packets and regular G-PDUs, and leaves other frames to the filter.
    #[inline(always)]
    pub fn rules_out(&self, frame: &[u8]) -> bool {
        let outermost = || {
            let link = ethernet::parse(frame).ok()?;
            let v6 = link.ether_type == ethernet::IPV6;
            let bytes = frame.get(link.payload..)?;
            (v6 || link.ether_type == ethernet::IPV4).then_some(())?;
            let Some(datagram) = by_family!(v6, |H| self.layer::<H>(bytes))? else {
                return Some(());
            };
            let message = datagram.get(transport::UDP_LEN..)?;
            let parsed = gtpu::parse_regular(message).filter(|own| !self.ids.contains(own.teid))?;
            let inner = message.get(parsed.payload..)?;
            let deeper = by_family!(*inner.first()? != 0x45, |H| self.layer::<H>(inner))?;
            deeper.is_none().then_some(())
        };
        outermost().is_some()
    }

    /// `None` if the packet may match. Otherwise gives its UDP datagram if that carries GTP-U.
    #[inline(always)]
    fn layer<'p, H: Header>(&self, bytes: &'p [u8]) -> Option<Option<&'p [u8]>> {
        let (header, span) = (H::view(bytes).ok()?, self.addresses[usize::from(H::V6)]);
        let is_within = |address| {
            H::prefix_word(address).wrapping_sub(span.first) <= span.last.wrapping_sub(span.first)
                && span.first <= span.last
        };
        if !header.is_regular() || is_within(header.source()) || is_within(header.destination()) {
            return None;
        }
        // Testing the port first takes no branch on the protocol, which would be hard to predict.
        match (be16(bytes, H::LEN + 2)?, header.protocol()) {
            (_, ip::GRE | ip::IP_IN_IP | ip::IPV6_IN_IP) | (PMIP_UDP_PORT, _) => None,
            (GTPU_PORT, ip::UDP) => Some(bytes.get(H::LEN..)),
            _ => Some(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, SocketAddr};

    use super::*;
    use crate::trace::Outline;

    #[test]
    fn it_rules_out_most_frames_but_none_that_the_filter_takes() {
        let random = &mut fastrand::Rng::with_seed(1);
        let address = |random: &mut fastrand::Rng, v6| -> IpAddr {
            ip::address(v6, random.u128(..40) << if v6 { 64 } else { 0 })
        };
        let (mut taken, mut ruled_out) = (0, 0);
        for _ in 0..4000 {
            let (mut packet, v6) = (vec![0; 8], random.bool());
            for layer in 0..random.u8(1..4) {
                let ends = [random.u16(..9), if layer > 0 { GTPU_PORT } else { 9 }];
                let [from, to] = ends.map(|port| SocketAddr::new(address(random, v6), port));
                let header = [
                    0x30,
                    gtpu::G_PDU,
                    0,
                    packet.len() as u8,
                    0,
                    0,
                    0,
                    random.u8(..40),
                ];
                packet = transport::udp_packet(from, to, &[&header, &packet[..]].concat());
            }
            let frame = [
                &[0; 12],
                &ethernet::of_family(v6).to_be_bytes()[..],
                &packet,
            ]
            .concat();
            let prefixes = [false, true].map(|v6| address(random, v6).into()).to_vec();
            let filter = TraceFilter {
                subscriber: Some((prefixes, vec![random.u32(..40)])),
                ..TraceFilter::default()
            };
            let is_taken = Outline::of(&frame).matches(&filter);
            let is_ruled_out = Prefilter::new(&filter).unwrap().rules_out(&frame);
            assert!(!(is_taken && is_ruled_out), "{filter:?} on {frame:02x?}");
            taken += u32::from(is_taken);
            ruled_out += u32::from(is_ruled_out);
        }
        assert!(taken > 200 && ruled_out > 2000, "{taken} and {ruled_out}");
    }
}
