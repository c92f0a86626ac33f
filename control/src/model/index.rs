//! Who holds each link.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};

use super::{Claim, Link, Serial};

/// Room that is kept between transactions. Clearing it takes time in proportion.
const PENDING_KEPT: usize = 64;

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
    /// Who holds these is of no interest.
    claims: HashMap<Claim, u32>,
    pending: HashSet<Claim>,
    released: u64,
    /// Some contexts may be another node's, or fit this one no longer. So the data plane does not
    /// have all pending claims, and they stay. Set it while the index is empty of them.
    pub keeps_pending: bool,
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
        match link {
            Link::Claim(claim) => return *self.claims.entry(*claim).or_default() += 1,
            Link::Pending(claim) if self.keeps_pending => {
                return self.add(&Link::Claim(*claim), holder);
            }
            Link::Pending(claim) => return self.pending.extend([*claim]),
            _ => {}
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
        if let (Link::Claim(claim), _) | (Link::Pending(claim), true) = (link, self.keeps_pending)
            && let Entry::Occupied(mut count) = self.claims.entry(*claim)
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        if let Link::Claim(_) | Link::Pending(_) = link {
            return self.released += 1;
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
        self.table(link).contains_key(link)
    }

    pub fn is_claimed(&self, claim: Claim) -> bool {
        self.claims.contains_key(&claim) || self.pending.contains(&claim)
    }

    pub fn end_transaction(&mut self) {
        self.pending.clear();
        self.pending.shrink_to(PENDING_KEPT);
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
