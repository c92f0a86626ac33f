//! Longest-prefix match in a multibit trie that takes at most one byte of the address at each node.
//!
//! Bits that all prefixes below a node share are skipped and compared at once, and a node has slots
//! only for the bits that remain. Nodes are immutable and shared between versions of the map, so
//! adding a prefix copies only the nodes on its path.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

pub struct PrefixMap<T> {
    v4: Node<T>,
    v6: Node<T>,
}

/// A prefix of either family, with its first bit in the highest bit of the number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Prefix {
    bits: u128,
    length: u32,
}

impl Prefix {
    /// The byte in which it ends. The node that branches on that byte holds it.
    fn depth(self) -> u32 {
        self.length.saturating_sub(1) / 8
    }

    /// The number of leading bits that are in both prefixes.
    fn shared_length(self, other: Self) -> u32 {
        let equal = (self.bits ^ other.bits).leading_zeros();
        equal.min(self.length).min(other.length)
    }
}

type Entry<T> = (Prefix, Arc<T>);

#[repr(C)]
struct Node<T> {
    /// Their number is a power of two.
    slots: Arc<[Slot<T>]>,
    /// An address chooses its slot by the bits just above this position.
    shift: u32,
    /// The byte of the address that those bits lie in.
    depth: u32,
    /// The bits that all prefixes in and below the node share, and a mask that covers them.
    bits: u128,
    mask: u128,
    /// The prefixes that end in the node's byte, which the slots' values were expanded from.
    entries: Arc<[Entry<T>]>,
}

struct Slot<T> {
    /// The value of the longest of the node's own prefixes that covers the slot.
    value: Option<Arc<T>>,
    child: Option<Arc<Node<T>>>,
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        let root = || Node::new(0, true, BTreeMap::new(), Vec::new());
        Self {
            v4: root(),
            v6: root(),
        }
    }
}

impl<T> PrefixMap<T> {
    /// Returns a map that also has these entries. Of two with the same prefix the earlier wins, and
    /// it replaces a value that the map has unless that `is_fixed`.
    pub fn with(
        &self,
        entries: impl IntoIterator<Item = (IpNet, Arc<T>)>,
        is_fixed: impl Fn(u8, &T) -> bool,
    ) -> Self {
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for (prefix, value) in entries {
            let (family, bits) = match prefix.network() {
                IpAddr::V4(address) => (&mut v4, u128::from(address.to_bits()) << 96),
                IpAddr::V6(address) => (&mut v6, address.to_bits()),
            };
            let length = prefix.prefix_len().into();
            family.push((Prefix { bits, length }, value));
        }
        let extend = |root, mut entries: Vec<Entry<T>>| {
            entries.sort_by_key(|entry| entry.0);
            entries.dedup_by_key(|entry| entry.0);
            Node::extend(Some(root), true, &entries, &is_fixed)
        };
        Self {
            v4: extend(&self.v4, v4),
            v6: extend(&self.v6, v6),
        }
    }

    #[inline(always)]
    pub fn get(&self, v6: bool, address: u128) -> Option<&T> {
        if v6 {
            self.get_v6(address)
        } else {
            self.get_v4(address as u32)
        }
    }

    #[inline(always)]
    pub fn get_v4(&self, address: u32) -> Option<&T> {
        let high = |bits: u128| (bits >> 96) as u32;
        self.v4.find((address >> 24) as u8, |node| {
            let is_within = address & high(node.mask) == high(node.bits);
            is_within.then(|| address.wrapping_shr(node.shift) as usize)
        })
    }

    #[inline(always)]
    pub fn get_v6(&self, address: u128) -> Option<&T> {
        self.v6.find((address >> 120) as u8, |node| {
            (address & node.mask == node.bits).then(|| (address >> node.shift) as usize)
        })
    }
}

impl<T> Node<T> {
    /// Looks up from a root, which has a slot for each first byte. `enter` gives the address's
    /// bits for a node's slots, or `None` if the address lies outside the node.
    #[inline(always)]
    fn find(&self, first_byte: u8, enter: impl Fn(&Self) -> Option<usize>) -> Option<&T> {
        let mut slot = self.slots.get(usize::from(first_byte))?;
        let mut longest = slot.value.as_ref();
        while let Some(node) = &slot.child
            && let Some(bits) = enter(node)
        {
            slot = node.slots.get(bits & node.slots.len().wrapping_sub(1))?;
            longest = slot.value.as_ref().or(longest);
        }
        longest.map(|value| &**value)
    }

    /// The prefix that covers everything in and below the node.
    fn prefix(&self) -> Prefix {
        Prefix {
            bits: self.bits,
            length: self.mask.leading_ones(),
        }
    }

    /// Makes the node that holds all of `old` and of `added`, which is sorted.
    fn extend(
        old: Option<&Self>,
        is_root: bool,
        added: &[Entry<T>],
        is_fixed: &impl Fn(u8, &T) -> bool,
    ) -> Self {
        let prefixes = || added.iter().map(|entry| entry.0);
        // It branches on the first byte in which any of them ends, or in which two differ.
        let mut all = prefixes().chain(old.map(Self::prefix));
        let first = all.next().expect("a node is never made of nothing");
        let shared = all.fold(first.length, |bits, own| bits.min(first.shared_length(own)));
        let ends = prefixes()
            .map(Prefix::depth)
            .chain(old.map(|old| old.depth));
        let depth = ends.fold(shared / 8, u32::min);
        let byte = |bits: u128| (bits << (8 * depth) >> 120) as u8;

        let (mut entries, mut children) = (BTreeMap::new(), BTreeMap::new());
        if let Some(old) = old.filter(|old| old.depth == depth) {
            entries.extend(old.entries.iter().cloned());
            let below = old.slots.iter().filter_map(|slot| slot.child.clone());
            children.extend(below.map(|child| (byte(child.bits), child)));
        } else {
            children.extend(old.map(|old| (byte(old.bits), Arc::new(old.clone()))));
        }
        for run in added.chunk_by(|a, b| byte(a.0.bits) == byte(b.0.bits)) {
            // Prefixes that end in this byte have no bits after it, so they sort first.
            let (own, deeper) = run.split_at(run.partition_point(|one| one.0.depth() == depth));
            for (prefix, value) in own {
                if !(entries.get(prefix)).is_some_and(|old| is_fixed(prefix.length as u8, old)) {
                    entries.insert(*prefix, value.clone());
                }
            }
            if let Some((first, _)) = deeper.first() {
                let old = children.get(&byte(first.bits)).map(|child| &**child);
                let child = Self::extend(old, false, deeper, is_fixed);
                children.insert(byte(first.bits), Arc::new(child));
            }
        }
        Self::new(depth, is_root, entries, children.into_values().collect())
    }

    fn new(
        depth: u32,
        is_root: bool,
        entries: BTreeMap<Prefix, Arc<T>>,
        children: Vec<Arc<Self>>,
    ) -> Self {
        let length = 8 * depth + 8;
        let of_child = |child: &Arc<Self>| Prefix {
            bits: child.bits,
            length,
        };
        let contents = || entries.keys().copied().chain(children.iter().map(of_child));
        // The slots stand for the bits from `start` to `end`.
        let (bits, start, end) = match contents().next().filter(|_| !is_root) {
            Some(first) => contents().fold((first.bits, length, 0), |(bits, start, end), own| {
                let shared = first.shared_length(own);
                (bits, start.min(shared), own.length.max(end))
            }),
            None => (0, 0, 8),
        };
        let (count, shift) = (1 << (end - start), u128::BITS - end);
        let position = |bits: u128| (bits >> shift) as usize % count;
        let empty = || Slot {
            value: None,
            child: None,
        };
        let mut slots: Vec<Slot<T>> = std::iter::repeat_with(empty).take(count).collect();
        // A prefix sorts before those within it, so the longer ones are written last.
        for (prefix, value) in &entries {
            let covered = &mut slots[position(prefix.bits)..][..1 << (end - prefix.length)];
            (covered.iter_mut()).for_each(|slot| slot.value = Some(value.clone()));
        }
        for child in children {
            let slot = &mut slots[position(child.bits)];
            slot.child = Some(child);
        }
        let mask = !u128::MAX.unbounded_shr(start);
        Self {
            slots: slots.into(),
            shift,
            depth,
            bits: bits & mask,
            mask,
            entries: entries.into_iter().collect(),
        }
    }
}

impl<T> Clone for Node<T> {
    fn clone(&self) -> Self {
        Self {
            slots: self.slots.clone(),
            entries: self.entries.clone(),
            ..*self
        }
    }
}

impl<T> Clone for PrefixMap<T> {
    fn clone(&self) -> Self {
        Self {
            v4: self.v4.clone(),
            v6: self.v6.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    /// Addresses differ in a few scattered bits, so prefixes nest and share long stretches.
    fn check(random: &mut fastrand::Rng, v6: bool) {
        let width = if v6 { 128 } else { 32 };
        let base = random.u128(..);
        let free: Vec<u8> = (0..6).map(|_| random.u8(..width)).collect();
        let address = |random: &mut fastrand::Rng| -> IpAddr {
            let flip = |bits, at: &u8| bits ^ u128::from(random.bool()) << at;
            match free.iter().fold(base, flip) {
                bits if v6 => Ipv6Addr::from(bits).into(),
                bits => Ipv4Addr::from(bits as u32).into(),
            }
        };
        let (mut map, mut model) = (PrefixMap::default(), BTreeMap::new());
        for _ in 0..8 {
            let entry = |_| {
                let prefix = IpNet::new(address(random), random.u8(..=width)).unwrap();
                (prefix, Arc::new(random.u32(..)))
            };
            let added: Vec<_> = (0..6).map(entry).collect();
            let is_fixed = |_, value: &u32| value.is_multiple_of(2);
            map = map.with(added.clone(), is_fixed);
            let before = model.clone();
            for (prefix, value) in added.into_iter().rev() {
                if !before
                    .get(&prefix.trunc())
                    .is_some_and(|old| is_fixed(0, old))
                {
                    model.insert(prefix.trunc(), *value);
                }
            }
            for _ in 0..40 {
                let probe = address(random);
                let covering = model.iter().filter(|entry| entry.0.contains(&probe));
                let longest = covering.max_by_key(|entry| entry.0.prefix_len());
                let (found, in_other_family) = match probe {
                    IpAddr::V4(own) => (map.get_v4(own.into()), map.get_v6(base)),
                    IpAddr::V6(own) => (map.get_v6(own.into()), map.get_v4(base as u32)),
                };
                assert_eq!(found, longest.map(|entry| entry.1), "{probe} in {model:?}");
                assert_eq!(in_other_family, None);
            }
        }
    }

    #[test]
    fn it_equals_a_scan_for_the_longest_prefix() {
        let mut random = fastrand::Rng::with_seed(1);
        (0..300).for_each(|round| check(&mut random, round % 2 == 1));
    }
}
