//! Who holds each link.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;

use foldhash::HashMap;
use kedge_core::Resource;
use kedge_model::Serial;

use super::Link;

/// The entities that hold a link. Most links have one holder, which then needs no allocation.
enum Holders {
    One(Serial),
    Many(BTreeSet<Serial>),
}

#[derive(Default)]
pub struct Index {
    links: HashMap<Link, Holders>,
    /// Links into the node's own trees, apart so that they can be listed.
    resources: HashMap<Link, Holders>,
}

impl Index {
    fn table(&self, link: &Link) -> &HashMap<Link, Holders> {
        match link {
            Link::Resource(_) => &self.resources,
            _ => &self.links,
        }
    }

    fn entry(&mut self, link: Link) -> Entry<'_, Link, Holders> {
        match link {
            Link::Resource(_) => self.resources.entry(link),
            _ => self.links.entry(link),
        }
    }

    pub fn add(&mut self, link: &Link, holder: Serial) {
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

    /// The serials of the entities that hold a link, oldest first.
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

    /// The slices and instances that are named.
    pub fn resources(&self) -> impl Iterator<Item = &Resource> {
        self.resources.keys().filter_map(|link| match link {
            Link::Resource(own) => Some(own),
            _ => None,
        })
    }

    pub fn len(&self) -> usize {
        self.links.len() + self.resources.len()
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
