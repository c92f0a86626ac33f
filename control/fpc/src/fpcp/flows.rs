//! A rule as a UE's prefix, a direction and a packet filter.

use std::cmp::Reverse;

use ipnet::IpNet;
use kedge_model::proto::{FilterComponent, FilterDirection, FpcpRange, FpcpRule, PacketFilter};
use kedge_model::{Direction, parsed};

fn ends(range: FpcpRange) -> (Option<u32>, Option<u32>) {
    (Some(range.start()), range.end.or(Some(range.start())))
}

/// The longer prefix is the UE's. Of two alike, it is the one that makes the packet go `sent`.
pub(super) fn ue(rule: &FpcpRule, sent: Direction) -> Option<(IpNet, Direction)> {
    let sides = [
        (&rule.source_ip, Direction::Uplink),
        (&rule.destination_ip, Direction::Downlink),
    ];
    let given = sides
        .into_iter()
        .filter_map(|(text, dir)| Some((parsed::<IpNet>(text)?, dir)));
    given.max_by_key(|(prefix, dir)| (prefix.prefix_len(), *dir == sent))
}

/// How many of its fields are given, beside the UE's prefix.
pub(super) fn narrowing(rule: &FpcpRule) -> usize {
    let ranges = [rule.destination_port, rule.source_port, rule.ds].map(|it| it.is_some());
    let numbers = [rule.protocol, rule.spi, rule.flow_label].map(|it| it.is_some());
    let both = rule.source_ip.is_some() && rule.destination_ip.is_some();
    (ranges.into_iter().chain(numbers).chain([both]))
        .filter(|&is_given| is_given)
        .count()
}

/// The rule with the least goes first: that with the longest prefixes, then the most fields.
pub(super) fn rank(rule: &FpcpRule, sent: Direction) -> Reverse<(Option<u8>, usize, u32)> {
    let prefixes = [&rule.source_ip, &rule.destination_ip].map(parsed::<IpNet>);
    let bits = prefixes
        .iter()
        .flatten()
        .map(|prefix| u32::from(prefix.prefix_len()));
    let ue = ue(rule, sent).map(|(prefix, _)| prefix.prefix_len());
    Reverse((ue, narrowing(rule), bits.sum()))
}

/// Turns a rule into a packet filter, whose identifier is its `precedence`. The component types are
/// those of TS 24.008 §10.5.6.12.
pub(super) fn filter(rule: &FpcpRule, dir: Direction, precedence: u32) -> PacketFilter {
    let mut contents = Vec::new();
    let mut add = |kind: u32, set: &dyn Fn(&mut FilterComponent)| {
        let mut component = FilterComponent {
            component_type_identifier: Some(kind),
            ..FilterComponent::default()
        };
        set(&mut component);
        contents.push(component);
    };
    let source = (&rule.source_ip, rule.source_port);
    let destination = (&rule.destination_ip, rule.destination_port);
    let (direction, (local, local_ports), (remote, remote_ports)) = match dir {
        Direction::Uplink => (FilterDirection::Uplink, source, destination),
        Direction::Downlink => (FilterDirection::Downlink, destination, source),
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
    if rule.protocol.is_some() {
        add(48, &|it| it.next_header = rule.protocol);
    }
    if let Some(range) = local_ports {
        add(65, &|it| (it.local_port_lo, it.local_port_hi) = ends(range));
    }
    if let Some(range) = remote_ports {
        add(81, &|it| {
            (it.remote_port_lo, it.remote_port_hi) = ends(range)
        });
    }
    if rule.spi.is_some() {
        add(96, &|it| it.ipsec_index = rule.spi);
    }
    if let Some(range) = rule.ds {
        add(112, &|it| {
            (it.traffic_class_lo, it.traffic_class_hi) = ends(range)
        });
    }
    if let Some(label) = rule.flow_label {
        add(128, &|it| it.flow_label = vec![label]);
    }
    PacketFilter {
        identifier: Some(precedence),
        direction: Some(direction.into()),
        evaluation_precedence: Some(precedence),
        contents,
    }
}
