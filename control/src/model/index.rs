//! Who holds each link.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::{Link, Serial};

/// Most links have one holder, which then needs no allocation.
enum Holders {
    One(Serial),
    Many(BTreeSet<Serial>),
}

#[derive(Default)]
pub struct Index {
    links: HashMap<Link, Holders>,
    /// Links into the node's own trees, apart so that they can be listed.
    to_node: HashMap<Link, Holders>,
    /// Every context has some, so they are only counted.
    claims: HashMap<u64, u32>,
    released: u64,
}

impl Index {
    fn table(&self, link: &Link) -> &HashMap<Link, Holders> {
        match link {
            Link::Slice(_) | Link::Instance(_) => &self.to_node,
            _ => &self.links,
        }
    }

    fn entry(&mut self, link: Link) -> Entry<'_, Link, Holders> {
        match link {
            Link::Slice(_) | Link::Instance(_) => self.to_node.entry(link),
            _ => self.links.entry(link),
        }
    }

    pub fn add(&mut self, link: &Link, holder: Serial) {
        if let Link::Claim(claim) = link {
            *self.claims.entry(*claim).or_default() += 1;
            return;
        }
        for link in with_fallback(link) {
            match self.entry(link).or_insert(Holders::One(holder)) {
                Holders::Many(all) => drop(all.insert(holder)),
                Holders::One(only) if *only == holder => {}
                holders @ &mut Holders::One(first) => {
                    *holders = Holders::Many([first, holder].into());
                }
            }
        }
    }

    pub fn remove(&mut self, link: &Link, holder: Serial) {
        if let Link::Claim(claim) = link {
            match self.claims.entry(*claim) {
                Entry::Occupied(mut count) if *count.get() > 1 => *count.get_mut() -= 1,
                Entry::Occupied(count) => drop(count.remove()),
                Entry::Vacant(_) => {}
            }
            self.released += 1;
            return;
        }
        for link in with_fallback(link) {
            let Entry::Occupied(mut entry) = self.entry(link) else {
                continue;
            };
            let was_last = match entry.get_mut() {
                Holders::One(only) => *only == holder,
                Holders::Many(all) => all.remove(&holder) && all.is_empty(),
            };
            if was_last {
                entry.remove();
            }
        }
    }

    /// Oldest first.
    pub fn holders<'a>(&'a self, link: &Link) -> impl Iterator<Item = Serial> + use<'a> {
        let (one, many) = match self.table(link).get(link) {
            Some(Holders::One(only)) => (Some(*only), None),
            Some(Holders::Many(all)) => (None, Some(all)),
            None => (None, None),
        };
        one.into_iter().chain(many.into_iter().flatten().copied())
    }

    pub fn holds(&self, link: &Link, holder: Serial) -> bool {
        match self.table(link).get(link) {
            Some(Holders::One(only)) => *only == holder,
            Some(Holders::Many(all)) => all.contains(&holder),
            None => false,
        }
    }

    pub fn is_held(&self, link: &Link) -> bool {
        match link {
            Link::Claim(claim) => self.claims.contains_key(claim),
            _ => self.table(link).contains_key(link),
        }
    }

    /// The slices and instances that are named.
    pub fn to_node(&self) -> impl Iterator<Item = &Link> {
        self.to_node.keys()
    }

    /// How many claims have been given up so far.
    pub fn released(&self) -> u64 {
        self.released
    }

    pub fn len(&self) -> usize {
        self.links.len() + self.to_node.len() + self.claims.len()
    }
}

/// A reference to policy depends on the shared tenant's entity of that name as well.
fn with_fallback(link: &Link) -> impl Iterator<Item = Link> + use<> {
    let shared = match link {
        Link::Entity(key) => key.shared().map(Link::Entity),
        _ => None,
    };
    std::iter::once(link.clone()).chain(shared)
}
