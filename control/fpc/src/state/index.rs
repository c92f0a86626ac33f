//! Who holds each link.

use std::collections::BTreeSet;
use std::hash::Hash;

use kedge_core::{Resource, ShardedMap};
use kedge_model::Serial;
use pipeline_spec::SubscriberId;

use super::Link;

/// The entities that hold a link. Most links have one holder, which then needs no allocation.
enum Holders {
    One(Serial),
    #[expect(clippy::box_collection, reason = "it halves the size of an entry")]
    Many(Box<BTreeSet<Serial>>),
}

fn add<K: Eq + Hash>(table: &mut ShardedMap<K, Holders>, key: K, holder: Serial) {
    let Some(holders) = table.get_mut(&key) else {
        return drop(table.insert(key, Holders::One(holder)));
    };
    match holders {
        Holders::Many(all) => drop(all.insert(holder)),
        Holders::One(only) if *only == holder => {}
        holders @ &mut Holders::One(first) => {
            *holders = Holders::Many(Box::new([first, holder].into()));
        }
    }
}

fn remove<K: Eq + Hash>(table: &mut ShardedMap<K, Holders>, key: K, holder: Serial) {
    let Some(holders) = table.get_mut(&key) else {
        return;
    };
    let was_last = match holders {
        Holders::One(only) => *only == holder,
        Holders::Many(all) => all.remove(&holder) && all.is_empty(),
    };
    if was_last {
        table.remove(&key);
    }
}

#[derive(Default)]
pub struct Index {
    links: ShardedMap<Link, Holders>,
    /// Slices and routing instances are kept apart so that they can be listed.
    resources: ShardedMap<Resource, Holders>,
    /// Nearly every context has a subscriber, so those have a table with small entries.
    subscribers: ShardedMap<SubscriberId, Holders>,
}

impl Index {
    fn get(&self, link: &Link) -> Option<&Holders> {
        match link {
            Link::Resource(resource) => self.resources.get(resource),
            Link::Subscriber(id) => self.subscribers.get(id),
            _ => self.links.get(link),
        }
    }

    pub fn add(&mut self, link: &Link, holder: Serial) {
        match link {
            Link::Resource(resource) => add(&mut self.resources, resource.clone(), holder),
            Link::Subscriber(id) => add(&mut self.subscribers, *id, holder),
            _ => with_fallback(link).for_each(|link| add(&mut self.links, link, holder)),
        }
    }

    pub fn remove(&mut self, link: &Link, holder: Serial) {
        match link {
            Link::Resource(resource) => remove(&mut self.resources, resource.clone(), holder),
            Link::Subscriber(id) => remove(&mut self.subscribers, *id, holder),
            _ => with_fallback(link).for_each(|link| remove(&mut self.links, link, holder)),
        }
    }

    /// The serials of the entities that hold a link, oldest first.
    pub fn holders<'a>(&'a self, link: &Link) -> impl Iterator<Item = Serial> + use<'a> {
        let (one, many) = match self.get(link) {
            Some(Holders::One(only)) => (Some(*only), None),
            Some(Holders::Many(all)) => (None, Some(&**all)),
            None => (None, None),
        };
        one.into_iter().chain(many.into_iter().flatten().copied())
    }

    pub fn holds(&self, link: &Link, holder: Serial) -> bool {
        match self.get(link) {
            Some(Holders::One(only)) => *only == holder,
            Some(Holders::Many(all)) => all.contains(&holder),
            None => false,
        }
    }

    pub fn is_held(&self, link: &Link) -> bool {
        self.get(link).is_some()
    }

    /// The slices and instances that are named.
    pub fn resources(&self) -> impl Iterator<Item = &Resource> {
        self.resources.keys()
    }

    pub fn len(&self) -> usize {
        self.links.len() + self.resources.len() + self.subscribers.len()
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
