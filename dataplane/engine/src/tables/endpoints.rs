//! Whether an address is one of the node's own.

use std::net::IpAddr;

use super::index::fold;
use crate::wire::ip;

/// One of the node's distinct addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint(pub u16);

/// A hash table that is so sparse that an address which is not the node's nearly always meets an
/// empty slot.
pub struct Endpoints {
    shift: u32,
    slots: Box<[u16]>,
    addresses: Box<[(u128, bool)]>,
    /// By a hash: an IPv4 address and its endpoint, or `EMPTY` if none has that hash, or `CROWDED`.
    direct: Box<[(u32, u16); Self::DIRECT]>,
}

impl Endpoints {
    const EMPTY: u16 = u16::MAX;
    const CROWDED: u16 = Self::EMPTY - 1;
    const DIRECT: usize = 256;

    pub fn new(mut addresses: Vec<IpAddr>) -> Self {
        addresses.sort_unstable();
        addresses.dedup();
        let count = (addresses.len() * 32).next_power_of_two().max(512);
        let mut table = Self {
            shift: 64 - count.ilog2(),
            slots: vec![Self::EMPTY; count].into(),
            addresses: addresses
                .iter()
                .map(|&address| (ip::bits(address), address.is_ipv6()))
                .collect(),
            direct: Box::new([(0, Self::EMPTY); Self::DIRECT]),
        };
        for (position, &address) in (0..).zip(&addresses) {
            let mut at = table.home(address.is_ipv6(), ip::bits(address));
            while table.slots[at] != Self::EMPTY {
                at = (at + 1) % count;
            }
            table.slots[at] = position;
            if let IpAddr::V4(address) = address {
                let place = &mut table.direct[Self::place(address.to_bits())];
                *place = match place.1 {
                    Self::EMPTY => (address.to_bits(), position),
                    _ => (0, Self::CROWDED),
                };
            }
        }
        table
    }

    #[inline(always)]
    fn home(&self, v6: bool, address: u128) -> usize {
        let key = if v6 { fold(address) } else { address as u64 };
        (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    #[inline(always)]
    fn place(address: u32) -> usize {
        (address.wrapping_mul(0x9e37_79b9) >> (32 - Self::DIRECT.ilog2())) as usize
    }

    #[inline(always)]
    pub fn get(&self, v6: bool, address: u128) -> Option<Endpoint> {
        if v6 {
            return self.probe(true, address);
        }
        match self.direct[Self::place(address as u32)] {
            (own, at @ ..Self::CROWDED) => (own == address as u32).then_some(Endpoint(at)),
            (_, Self::CROWDED) => self.probe_v4(address as u32),
            _ => None,
        }
    }

    #[cold]
    #[inline(never)]
    fn probe_v4(&self, address: u32) -> Option<Endpoint> {
        self.probe(false, address.into())
    }

    #[inline(always)]
    fn probe(&self, v6: bool, address: u128) -> Option<Endpoint> {
        let mut at = self.home(v6, address);
        loop {
            let position = *self.slots.get(at)?;
            if *self.addresses.get(usize::from(position))? == (address, v6) {
                return Some(Endpoint(position));
            }
            at = (at + 1) & (self.slots.len() - 1);
        }
    }

    pub fn find(&self, address: IpAddr) -> Option<Endpoint> {
        self.get(address.is_ipv6(), ip::bits(address))
    }

    pub fn len(&self) -> usize {
        self.addresses.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_are_found_however_many_share_a_hash() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in [0, 1, 5, 100, 5000] {
            let mut address = || ip::address(random.bool(), random.u128(..20_000));
            let mut own: Vec<_> = (0..count).map(|_| address()).collect();
            let table = Endpoints::new(own.clone());
            own.sort_unstable();
            own.dedup();
            for probe in (0..5000).map(|_| address()).chain(own.clone()) {
                let expected = own.binary_search(&probe).ok();
                assert_eq!(table.find(probe), expected.map(|at| Endpoint(at as u16)));
            }
        }
    }
}
