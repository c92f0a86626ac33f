//! Longest-prefix match over a fixed set, as a search in the ranges that the prefixes cut out.

use ipnet::IpNet;

#[derive(Debug)]
pub struct PrefixMap<T> {
    v4: Ranges<u32>,
    /// By first octet: the answer, if it is the same for the whole /8, as it is for most.
    by_octet: Box<[u32; 256]>,
    v6: Ranges<u128>,
    values: Box<[T]>,
}

impl<T> PrefixMap<T> {
    /// Of two entries with the same prefix, the earlier wins.
    pub fn new(entries: impl IntoIterator<Item = (IpNet, T)>) -> Self {
        let (mut v4, mut v6, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for (position, (prefix, value)) in (0..).zip(entries) {
            match prefix {
                IpNet::V4(net) => v4.push((net.network().into(), net.broadcast().into(), position)),
                IpNet::V6(net) => v6.push((net.network().into(), net.broadcast().into(), position)),
            }
            values.push(value);
        }
        let v4 = Ranges::new(v4, |last: u32| last.checked_add(1));
        let mut by_octet = Box::new(std::array::from_fn(|octet| v4.find((octet as u32) << 24)));
        for &(first, _) in v4.0.iter().filter(|range| range.0 << 8 != 0) {
            by_octet[(first >> 24) as usize] = MIXED;
        }
        Self {
            v4,
            by_octet,
            v6: Ranges::new(v6, |last: u128| last.checked_add(1)),
            values: values.into(),
        }
    }

    #[inline(always)]
    pub fn get_v4(&self, address: u32) -> Option<&T> {
        let position = match self.by_octet[(address >> 24) as usize] {
            MIXED => self.v4.find(address),
            position => position,
        };
        self.values.get(position as usize)
    }

    #[inline]
    pub fn get_v6(&self, address: u128) -> Option<&T> {
        self.values.get(self.v6.find(address) as usize)
    }
}

const NOTHING: u32 = u32::MAX;
const MIXED: u32 = NOTHING - 1;

/// Each range's first address with its value's position. They cover every address.
#[derive(Debug)]
struct Ranges<A>(Box<[(A, u32)]>);

impl<A: Copy + Ord + Default> Ranges<A> {
    fn new(mut prefixes: Vec<(A, A, u32)>, after: impl Fn(A) -> Option<A>) -> Self {
        // Outer prefixes come before those within them.
        prefixes.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.cmp(&a.1)).then(b.2.cmp(&a.2)));
        let mut ranges = vec![(A::default(), NOTHING)];
        let mut begin = |first: A, value: u32| {
            ranges.pop_if(|range| range.0 == first);
            ranges.push((first, value));
        };
        let mut open: Vec<(A, u32)> = Vec::new();
        for next in prefixes.into_iter().map(Some).chain([None]) {
            let has_ended = |open: &mut (A, u32)| next.is_none_or(|(first, ..)| open.0 < first);
            while let Some((last, _)) = open.pop_if(has_ended) {
                if let Some(first) = after(last) {
                    begin(first, open.last().map_or(NOTHING, |outer| outer.1));
                }
            }
            if let Some((first, last, value)) = next {
                begin(first, value);
                open.push((last, value));
            }
        }
        Self(ranges.into())
    }

    #[inline]
    fn find(&self, address: A) -> u32 {
        let after = self.0.partition_point(|range| range.0 <= address);
        self.0
            .get(after.wrapping_sub(1))
            .map_or(NOTHING, |range| range.1)
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;

    #[test]
    fn it_equals_a_scan_for_the_longest_prefix() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let address = |random: &mut fastrand::Rng| random.u32(..) | 0x0fff_fff8;
            let prefixes: Vec<IpNet> = (0..random.usize(..20))
                .map(|_| {
                    let length = random.choice([0, 1, 2, 3, 4, 29, 30, 31, 32]).unwrap();
                    IpNet::new(Ipv4Addr::from(address(&mut random)).into(), length).unwrap()
                })
                .collect();
            let map = PrefixMap::new(prefixes.iter().copied().zip(0..));
            for _ in 0..100 {
                let probe = address(&mut random).wrapping_add(random.u32(..2));
                let expected = (0..prefixes.len())
                    .filter(|&at| prefixes[at].contains(&IpAddr::from(Ipv4Addr::from(probe))))
                    .max_by_key(|&at| (prefixes[at].prefix_len(), Reverse(at)));
                assert_eq!(map.get_v4(probe).copied(), expected);
                assert_eq!(map.get_v6(probe.into()), None);
            }
        }
    }
}
