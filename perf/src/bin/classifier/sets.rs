//! Seeded five-tuple rule sets and traces in the style of ClassBench.
//!
//! Like its generator, this draws a pair of prefix lengths and a class for each port from weighted
//! lists, and grows addresses from a skewed tree so that prefixes nest. The weights are ours, and
//! give each kind its known character. They are not ClassBench's parameter files.

use std::collections::HashSet;

use fastrand::Rng;

/// Protocol, source, destination, source port and destination port.
pub type Packet = [u32; 5];
/// The first and last value of each of a packet's fields.
pub type Rule = [(u32, u32); 5];

pub struct Kind {
    pub name: &'static str,
    /// A weight, and the ranges of the source's and the destination's prefix length.
    lengths: &'static [(u32, [(u32, u32); 2])],
    /// For each port, the weights of: any, 1024 and up, below 1024, another range, one port.
    ports: [[u32; 5]; 2],
    /// The weights of: any, TCP, UDP, ICMP, GRE.
    protocols: [u32; 5],
}

const ANY: (u32, u32) = (0, 0);
const SHORT: (u32, u32) = (8, 20);
const SUBNET: (u32, u32) = (21, 30);
const HOST: (u32, u32) = (32, 32);

pub const KINDS: [Kind; 3] = [
    // Access lists: long prefixes, and no source ports.
    Kind {
        name: "acl",
        lengths: &[
            (50, [HOST, HOST]),
            (20, [SUBNET, HOST]),
            (10, [HOST, SUBNET]),
            (10, [SUBNET, SUBNET]),
            (7, [SUBNET, SHORT]),
            (2, [ANY, HOST]),
            (1, [HOST, ANY]),
        ],
        ports: [[1, 0, 0, 0, 0], [30, 0, 0, 12, 58]],
        protocols: [8, 85, 4, 3, 0],
    },
    // Firewalls: one address or both are often wild.
    Kind {
        name: "fw",
        lengths: &[
            (33, [ANY, HOST]),
            (15, [ANY, SUBNET]),
            (12, [HOST, ANY]),
            (10, [SUBNET, ANY]),
            (14, [HOST, HOST]),
            (12, [SUBNET, HOST]),
            (3, [SHORT, SUBNET]),
            (1, [ANY, ANY]),
        ],
        ports: [[75, 9, 1, 0, 15], [30, 9, 1, 2, 58]],
        protocols: [2, 57, 32, 4, 5],
    },
    // IP chains: all lengths, and many rules for any protocol.
    Kind {
        name: "ipc",
        lengths: &[
            (20, [HOST, HOST]),
            (20, [SUBNET, SUBNET]),
            (15, [SUBNET, HOST]),
            (13, [HOST, SUBNET]),
            (10, [SHORT, SUBNET]),
            (8, [HOST, SHORT]),
            (3, [SHORT, SHORT]),
            (6, [ANY, HOST]),
            (5, [SUBNET, ANY]),
        ],
        ports: [[82, 2, 0, 2, 14], [54, 3, 1, 6, 36]],
        protocols: [34, 27, 36, 2, 1],
    },
];

fn weighted(random: &mut Rng, weights: &[u32]) -> usize {
    let mut left = random.u32(..weights.iter().sum::<u32>());
    let is_reached = |&weight: &u32| left.checked_sub(weight).map(|rest| left = rest).is_none();
    weights.iter().position(is_reached).unwrap_or_default()
}

/// Most addresses branch off an earlier one at some bit.
fn prefix(random: &mut Rng, earlier: &mut Vec<u32>, length: u32) -> (u32, u32) {
    let shared = random.choice([0, 8, 12, 16, 16, 20, 24, 24, 28, 32]);
    let fresh = u32::MAX.checked_shr(shared.unwrap_or(0)).unwrap_or(0);
    let relative = random.choice(earlier.iter().copied()).unwrap_or(10 << 24);
    let address = relative ^ (random.u32(..) & fresh);
    earlier.push(address);
    let host = u32::MAX.checked_shr(length).unwrap_or(0);
    (address & !host, address | host)
}

fn ports(random: &mut Rng, weights: &[u32]) -> (u32, u32) {
    const COMMON: [u32; 12] = [20, 21, 22, 23, 25, 53, 80, 123, 161, 443, 1521, 8080];
    let some = random.u32(1..30) * random.u32(1..30) * 37;
    let one = *COMMON
        .get(random.usize(..2 * COMMON.len()))
        .unwrap_or(&some);
    match weighted(random, weights) {
        0 => (0, 65535),
        1 => (1024, 65535),
        2 => (0, 1023),
        3 => (some, some + random.u32(1..1000)),
        _ => (one, one),
    }
}

/// Distinct rules, the narrower first so that few are hidden.
pub fn rules(kind: &Kind, count: usize, random: &mut Rng) -> Vec<Rule> {
    let weights: Vec<u32> = kind.lengths.iter().map(|class| class.0).collect();
    let mut earlier = [Vec::new(), Vec::new()];
    let (mut rules, mut seen) = (Vec::new(), HashSet::new());
    while rules.len() < count {
        let lengths = kind.lengths[weighted(random, &weights)].1;
        let [source, destination] = [0, 1].map(|side| {
            let length = random.u32(lengths[side].0..=lengths[side].1);
            prefix(random, &mut earlier[side], length)
        });
        let protocol = [(0, 255), (6, 6), (17, 17), (1, 1), (47, 47)];
        let protocol = protocol[weighted(random, &kind.protocols)];
        let [from, to] = kind.ports.map(|weights| match protocol.0 {
            6 | 17 => ports(random, &weights),
            _ => (0, 65535),
        });
        let rule = [protocol, source, destination, from, to];
        if seen.insert(rule) {
            rules.push(rule);
        }
    }
    let free_bits = |(first, last): (u32, u32)| u32::BITS - (last - first).leading_zeros();
    rules.sort_by_key(|rule| rule.map(free_bits).iter().sum::<u32>() / 16);
    rules
}

/// Nine in ten packets lie within a rule, drawn evenly. There are no trains of one flow, which
/// would flatter a classifier that branches.
pub fn trace(rules: &[Rule], count: usize, random: &mut Rng) -> Vec<Packet> {
    const STRAY: Rule = [
        (0, 255),
        (0, u32::MAX),
        (0, u32::MAX),
        (0, 65535),
        (0, 65535),
    ];
    let packet = |_| {
        let rule = match random.u8(..10) {
            0 => STRAY,
            _ => rules[random.usize(..rules.len())],
        };
        let mut packet = rule.map(|(first, last)| random.u32(first..=last));
        if rule[0] == STRAY[0] {
            packet[0] = [6, 6, 17, 1][random.usize(..4)];
        }
        packet
    };
    (0..count).map(packet).collect()
}
