//! A rule as a UE's prefix, a direction and a packet filter.

use std::cmp::Reverse;

use ipnet::IpNet;

use crate::compile::{Way, parsed};
use crate::proto::{FilterComponent, FilterDirection, FpcpRange, FpcpRule, PacketFilter};

fn ends(range: FpcpRange) -> (Option<u32>, Option<u32>) {
    (Some(range.start()), range.end.or(Some(range.start())))
}

impl FpcpRule {
    /// The longer prefix is the UE's. Of two alike, it is the one that makes the packet go `sent`.
    pub(super) fn ue(&self, sent: Way) -> Option<(IpNet, Way)> {
        let sides = [
            (&self.source_ip, Way::Up),
            (&self.destination_ip, Way::Down),
        ];
        let given = sides
            .into_iter()
            .filter_map(|(text, way)| Some((parsed::<IpNet>(text)?, way)));
        given.max_by_key(|(prefix, way)| (prefix.prefix_len(), *way == sent))
    }

    /// How many of its fields are given, beside the UE's prefix.
    pub(super) fn narrowing(&self) -> usize {
        let ranges = [self.destination_port, self.source_port, self.ds].map(|it| it.is_some());
        let numbers = [self.protocol, self.spi, self.flow_label].map(|it| it.is_some());
        let both = self.source_ip.is_some() && self.destination_ip.is_some();
        (ranges.into_iter().chain(numbers).chain([both]))
            .filter(|&is_given| is_given)
            .count()
    }

    /// The rule with the least goes first: that with the longest prefixes, then the most fields.
    pub(super) fn rank(&self, sent: Way) -> Reverse<(Option<u8>, usize, u32)> {
        let prefixes = [&self.source_ip, &self.destination_ip].map(parsed::<IpNet>);
        let bits = prefixes
            .iter()
            .flatten()
            .map(|prefix| u32::from(prefix.prefix_len()));
        let ue = self.ue(sent).map(|(prefix, _)| prefix.prefix_len());
        Reverse((ue, self.narrowing(), bits.sum()))
    }

    /// `precedence` is also its identifier. The numbers are those of TS 24.008 §10.5.6.12.
    pub(super) fn filter(&self, way: Way, precedence: u32) -> PacketFilter {
        let mut contents = Vec::new();
        let mut add = |kind: u32, set: &dyn Fn(&mut FilterComponent)| {
            let mut component = FilterComponent {
                component_type_identifier: Some(kind),
                ..FilterComponent::default()
            };
            set(&mut component);
            contents.push(component);
        };
        let source = (&self.source_ip, self.source_port);
        let destination = (&self.destination_ip, self.destination_port);
        let (direction, (local, local_ports), (remote, remote_ports)) = match way {
            Way::Up => (FilterDirection::Uplink, source, destination),
            Way::Down => (FilterDirection::Downlink, destination, source),
        };
        match parsed(local) {
            Some(IpNet::V4(_)) => add(17, &|it| it.ipv4_prefix_local.clone_from(local)),
            Some(IpNet::V6(_)) => add(35, &|it| it.ipv6_prefix_local.clone_from(local)),
            None => {}
        }
        match parsed(remote) {
            Some(IpNet::V4(_)) => add(16, &|it| it.ipv4_prefix_remote.clone_from(remote)),
            Some(IpNet::V6(_)) => add(33, &|it| it.ipv6_prefix_remote.clone_from(remote)),
            None => {}
        }
        if self.protocol.is_some() {
            add(48, &|it| it.next_header = self.protocol);
        }
        if let Some(range) = local_ports {
            add(65, &|it| (it.local_port_lo, it.local_port_hi) = ends(range));
        }
        if let Some(range) = remote_ports {
            add(81, &|it| {
                (it.remote_port_lo, it.remote_port_hi) = ends(range)
            });
        }
        if self.spi.is_some() {
            add(96, &|it| it.ipsec_index = self.spi);
        }
        if let Some(range) = self.ds {
            add(112, &|it| {
                (it.traffic_class_lo, it.traffic_class_hi) = ends(range)
            });
        }
        if let Some(label) = self.flow_label {
            add(128, &|it| it.flow_label = vec![label]);
        }
        PacketFilter {
            identifier: Some(precedence),
            direction: Some(direction.into()),
            evaluation_precedence: Some(precedence),
            contents,
        }
    }
}
