//! The tenants' entities, kept encoded, with an index of what refers to what.
//!
//! Changes apply at once and are journaled, until they are committed or rolled back.

mod entity;
mod homes;
mod index;

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::LazyLock;

pub use entity::{Administered, Entity, Link, copy_target, subscriber};
use foldhash::HashMap;
pub use index::Index;
use kedge_core::{Claims, ShardedMap, Transaction};
use kedge_model::proto::{Context, Tenant};
use kedge_model::{DEFAULT_TENANT, Error, Id, Key, Kind, Result, Serial, yang};

use self::homes::Homes;

/// The serial of the tenant `default`, in a store that has never changed it.
const FIRST_SERIAL: Serial = 1;

/// The most contexts that are kept decoded. Each takes about a kilobyte.
const DECODED: usize = 2048;

static LINK_HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);

pub struct Record {
    pub serial: Serial,
    pub bytes: Box<[u8]>,
    /// Whether the entity is a context with a parent.
    pub is_child: bool,
    /// The DPN through which it was created, as a position among the state's homes.
    home: u16,
    /// A hash of its links. Most updates leave them as they are, and then need not look at them.
    links: u64,
}

impl Record {
    fn new(serial: Serial, bytes: Vec<u8>, links: &[Link], home: u16) -> Self {
        let is_parent = |link: &Link| matches!(link, Link::Entity(to) if to.kind == Kind::Context);
        Self {
            serial,
            bytes: bytes.into(),
            is_child: links.iter().any(is_parent),
            home,
            links: LINK_HASHER.hash_one(links),
        }
    }
}

/// One write of an entity, which tells what must be checked and compiled again.
pub struct EntityChange {
    pub key: Key,
    pub serial: Serial,
    /// The links that the entity gained or lost, claims aside.
    pub moved: Vec<Link>,
}

pub struct State {
    pub default_tenant: Id,
    records: ShardedMap<Key, Record>,
    keys: BTreeMap<Serial, Key>,
    counts: [usize; Kind::Context as usize + 1],
    /// For each tenant, how many entities other than contexts it has, and how many contexts.
    tallies: HashMap<Id, [usize; 2]>,
    pub index: Index,
    last_serial: Serial,
    undo: Vec<(Key, Option<Record>)>,
    changes: Vec<EntityChange>,
    homes: Homes,
    /// Contexts that the open transaction has written, kept decoded until they are compiled.
    decoded: HashMap<Serial, Context>,
}

impl State {
    /// A state with only the tenant `default`, which is empty.
    pub fn new() -> Self {
        let mut state = Self {
            default_tenant: DEFAULT_TENANT.into(),
            records: ShardedMap::default(),
            keys: BTreeMap::new(),
            counts: Default::default(),
            tallies: HashMap::default(),
            index: Index::default(),
            last_serial: 0,
            undo: Vec::new(),
            changes: Vec::new(),
            homes: Homes::default(),
            decoded: HashMap::default(),
        };
        state.restore_default_tenant();
        state.take_changes();
        state
    }

    /// A store has no record of the tenant `default` until a client changes it.
    pub fn restore_default_tenant(&mut self) {
        let id = self.default_tenant.clone();
        if self.record(&Key::of_tenant(&id)).is_none() && self.key(FIRST_SERIAL).is_none() {
            let empty = Tenant {
                tenant_id: Some(id.to_string()),
                ..Tenant::default()
            };
            let body = (Kind::Tenant, prost::Message::encode_to_vec(&empty));
            let adopted = self.adopt(&mut Claims::default(), FIRST_SERIAL, &id, None, body);
            adopted.expect("it was just encoded");
        }
    }

    /// The tenant that a client is bound to.
    pub fn tenant_of(&self, client: &str) -> Id {
        let bound = self.holders(&Link::Client(client.into())).next();
        bound
            .map_or(&self.default_tenant, |key| &key.tenant)
            .clone()
    }

    pub fn parent_of(&self, child: &Key) -> Option<Key> {
        let parent = self.get::<Context>(child)?.parent_context?;
        Some(Key::new(&child.tenant, Kind::Context, &parent))
    }

    /// The serial of the context's parent, or its own if it has none.
    pub fn session_of(&self, key: &Key) -> Option<Serial> {
        let own = self.record(key)?;
        match own.is_child {
            true => Some(self.record(&self.parent_of(key)?)?.serial),
            false => Some(own.serial),
        }
    }

    pub fn record(&self, key: &Key) -> Option<&Record> {
        self.records.get(key)
    }

    pub fn key(&self, serial: Serial) -> Option<&Key> {
        self.keys.get(&serial)
    }

    /// Every entity from `first` on.
    pub fn keys_from(&self, first: Serial) -> impl Iterator<Item = (Serial, &Key)> {
        self.keys.range(first..).map(|(serial, key)| (*serial, key))
    }

    pub fn count(&self, kind: Kind) -> usize {
        self.counts[kind as usize]
    }

    /// How many contexts a tenant has, or else how many other entities.
    pub fn tally(&self, tenant: &Id, contexts: bool) -> usize {
        let tallies = self.tallies.get(tenant);
        tallies.map_or(0, |tallies| tallies[usize::from(contexts)])
    }

    fn add_to_tally(&mut self, key: &Key, change: isize) {
        if key.kind == Kind::Tenant {
            return;
        }
        let tallies = self.tallies.entry(key.tenant.clone()).or_default();
        let tally = &mut tallies[usize::from(key.kind == Kind::Context)];
        *tally = tally.saturating_add_signed(change);
        if *tallies == [0, 0] {
            self.tallies.remove(&key.tenant);
        }
    }

    pub fn get<E: Entity>(&self, key: &Key) -> Option<E> {
        Some(yang::decode(&self.record(key)?.bytes))
    }

    /// What a reference to `key` means: the tenant's own entity, or else the shared one.
    pub fn resolve(&self, key: &Key) -> Option<(&Key, &Record)> {
        let own = self.records.get_key_value(key);
        own.or_else(|| self.records.get_key_value(&key.shared()?))
    }

    /// The entity that a tenant's reference means, with its key.
    pub fn follow<E: Entity>(&self, tenant: &Id, id: &str) -> Result<(&Key, E)> {
        let key = Key::new(tenant, E::KIND, id);
        let found = self.resolve(&key);
        let (key, record) = found.ok_or_else(|| Error::missing(format!("{key} does not exist")))?;
        Ok((key, yang::decode(&record.bytes)))
    }

    /// The entities that hold a link, oldest first.
    pub fn holders<'a>(&'a self, link: &Link) -> impl Iterator<Item = &'a Key> + use<'a> {
        self.index.holders(link).map(|serial| &self.keys[&serial])
    }

    pub fn children<'a>(&'a self, context: &Key) -> impl Iterator<Item = &'a Key> + use<'a> {
        self.holders(&Link::Entity(context.clone()))
    }

    /// A tenant's entities of one kind. For contexts this goes through every entity.
    pub fn members<'a>(&'a self, tenant: &'a Id, kind: Kind) -> impl Iterator<Item = &'a Key> {
        let all = self
            .keys
            .values()
            .take_while(move |_| kind == Kind::Context);
        let contexts = all.filter(move |key| key.kind == kind && key.tenant == *tenant);
        contexts.chain(self.holders(&Link::Member(tenant.clone(), kind)))
    }

    /// A number that no entity and no table of logical ports has had.
    pub fn next_serial(&mut self) -> Serial {
        self.last_serial += 1;
        self.last_serial
    }

    pub fn note_serial(&mut self, serial: Serial) {
        self.last_serial = self.last_serial.max(serial);
    }

    /// In a cluster, the DPN of the node that was asked to create the entity.
    pub fn home(&self, record: &Record) -> Option<&Id> {
        self.homes.name(record.home)
    }

    /// Sets the home DPN of the entities that are created from now on.
    pub fn set_home(&mut self, home: Option<&Id>) {
        self.homes.current = self.homes.number(home);
    }

    /// How many parent contexts each DPN of a cluster has.
    pub fn loads(&self) -> &HashMap<Id, u64> {
        self.homes.loads()
    }

    /// Takes an entity from the store, outside any transaction.
    pub fn adopt(
        &mut self,
        claims: &mut Claims,
        serial: Serial,
        tenant: &Id,
        home: Option<&Id>,
        (kind, bytes): (Kind, Vec<u8>),
    ) -> Result<()> {
        // One copy of the tenant's id for all of its entities.
        let tenant = self
            .tallies
            .get_key_value(tenant)
            .map_or(tenant, |(id, _)| id);
        let (key, links) = entity::read(tenant, kind, &bytes)?;
        if let Some(other) = self.record(&key).filter(|own| own.serial != serial) {
            self.disown(claims, other.serial);
        }
        if self.key(serial).is_some_and(|other| *other != key) {
            self.disown(claims, serial);
        }
        let record = Record::new(serial, bytes, &links, self.homes.number(home));
        let (_, moved) = self.replace(claims, &key, serial, Some(record), links);
        self.changes.push(EntityChange { key, serial, moved });
        self.note_serial(serial);
        Ok(())
    }

    /// Removes an entity that the store no longer has, outside any transaction.
    pub fn disown(&mut self, claims: &mut Claims, serial: Serial) {
        if let Some(key) = self.key(serial).cloned() {
            let (_, moved) = self.replace(claims, &key, serial, None, Vec::new());
            self.changes.push(EntityChange { key, serial, moved });
        }
    }

    /// Each write of the transaction so far, with the record that it replaced.
    pub fn writes(&self) -> &[(Key, Option<Record>)] {
        &self.undo
    }

    /// Makes room for so many more writes, so that the lists of them are never copied to grow.
    pub fn reserve(&mut self, writes: usize) {
        self.undo.reserve(writes);
        self.changes.reserve(writes);
    }

    pub fn put<E: Entity>(&mut self, claims: &mut Claims, key: Key, entity: &E) {
        let links = entity.links(&key.tenant);
        self.write(claims, key, Some(entity.encode_to_vec()), links);
    }

    /// Like [`put`](Self::put), and spares the compiler from decoding the context again.
    pub fn put_context(&mut self, claims: &mut Claims, key: Key, context: Context) {
        self.put(claims, key, &context);
        if let Some(change) = self.changes.last().filter(|_| self.decoded.len() < DECODED) {
            self.decoded.insert(change.serial, context);
        }
    }

    pub fn take_decoded(&mut self, serial: Serial) -> Option<Context> {
        self.decoded.remove(&serial)
    }

    pub fn put_encoded(&mut self, claims: &mut Claims, key: Key, bytes: Vec<u8>) {
        let links = entity::links(&key, &bytes);
        self.write(claims, key, Some(bytes), links);
    }

    pub fn remove(&mut self, claims: &mut Claims, key: Key) {
        if self.records.contains_key(&key) {
            self.write(claims, key, None, Vec::new());
        }
    }

    fn write(&mut self, claims: &mut Claims, key: Key, bytes: Option<Vec<u8>>, links: Vec<Link>) {
        // The stored key, so that the maps share one copy of the id.
        let known = self.records.get_key_value(&key);
        let known = known.map(|(key, record)| (key.clone(), record.serial, record.home));
        let (key, serial, home) =
            known.unwrap_or_else(|| (key, self.next_serial(), self.homes.current));
        let record = bytes.map(|bytes| Record::new(serial, bytes, &links, home));
        let (old, moved) = self.replace(claims, &key, serial, record, links);
        self.undo.push((key.clone(), old));
        self.changes.push(EntityChange { key, serial, moved });
    }

    /// Sets or removes a record, and updates the indexes. Returns the old record, and the links
    /// that were gained or lost.
    fn replace(
        &mut self,
        claims: &mut Claims,
        key: &Key,
        serial: Serial,
        record: Option<Record>,
        mut links: Vec<Link>,
    ) -> (Option<Record>, Vec<Link>) {
        self.decoded.remove(&serial);
        let exists = record.is_some();
        let identity = |own: &Record| (own.links, own.home, own.is_child);
        let new = record.as_ref().map(identity);
        let old = match record {
            Some(record) => self.records.insert(key.clone(), record),
            None => self.records.remove(key),
        };
        if old.as_ref().map(identity) == new {
            return (old, Vec::new());
        }
        let before = old.as_ref().map(|old| entity::links(key, &old.bytes));
        let mut before = before.unwrap_or_default();
        let member =
            (key.kind != Kind::Context).then(|| Link::Member(key.tenant.clone(), key.kind));
        if exists && old.is_none() {
            self.keys.insert(serial, key.clone());
            self.counts[key.kind as usize] += 1;
            self.add_to_tally(key, 1);
            links.extend(member);
        } else if !exists && old.is_some() {
            self.keys.remove(&serial);
            self.counts[key.kind as usize] -= 1;
            self.add_to_tally(key, -1);
            before.extend(member);
        }
        for list in [&mut before, &mut links] {
            list.sort_unstable();
            list.dedup();
        }
        for (record, links, change) in [(old.as_ref().map(identity), &before, -1), (new, &links, 1)]
        {
            if let (Some((_, home, false)), Kind::Context) = (record, key.kind) {
                self.homes.count(home, links, change);
            }
        }
        let lost = before.iter().filter(|l| links.binary_search(l).is_err());
        let gained = links.iter().filter(|l| before.binary_search(l).is_err());
        let mut moved = Vec::new();
        for (link, is_gain) in lost.map(|l| (l, false)).chain(gained.map(|l| (l, true))) {
            match (link, is_gain) {
                (Link::Claim { claim, is_pending }, true) => claims.add(*claim, *is_pending),
                (Link::Claim { claim, is_pending }, false) => claims.remove(*claim, *is_pending),
                (Link::Dpn(_), _) => continue,
                (_, true) => self.index.add(link, serial),
                (_, false) => self.index.remove(link, serial),
            }
            if !matches!(link, Link::Claim { .. } | Link::Subscriber(_)) {
                moved.push(link.clone());
            }
        }
        (old, moved)
    }

    /// The writes since the last call.
    pub fn take_changes(&mut self) -> Vec<EntityChange> {
        std::mem::take(&mut self.changes)
    }

    /// Keeps the changes, and returns each write with the record that it replaced.
    pub fn commit(&mut self, claims: &mut Claims) -> Vec<(Key, Option<Record>)> {
        claims.clear_pending();
        self.decoded.clear();
        std::mem::take(&mut self.undo)
    }

    pub fn roll_back(&mut self, tx: &mut Transaction) {
        self.changes = Vec::new();
        for (key, old) in std::mem::take(&mut self.undo).into_iter().rev() {
            let known = old.as_ref().or(self.records.get(&key));
            let serial = known.map_or(0, |record| record.serial);
            let links = old.as_ref().map(|old| entity::links(&key, &old.bytes));
            self.replace(&mut tx.claims, &key, serial, old, links.unwrap_or_default());
            tx.step();
        }
        tx.claims.clear_pending();
    }
}
