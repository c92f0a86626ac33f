//! The cluster's members, and the election of each DPN's active node.

use std::time::{Duration, Instant};

use etcd_client::Compare;
use serde::{Deserialize, Serialize};

use super::Settings;
use super::connection::Connection;
use super::etcd::{Result, broken};
use super::liveness::Endpoint;
use crate::{Event, StoreError};

/// How long a node that has stepped down leaves the election to its standby.
const ABSTENTION: Duration = Duration::from_secs(5);

/// What the store's user tells the other nodes about its own.
pub type Details = serde_json::Map<String, serde_json::Value>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub node: String,
    pub dpn: String,
    #[serde(default)]
    pub(super) liveness: Option<Endpoint>,
    #[serde(flatten)]
    pub details: Details,
    #[serde(skip)]
    pub is_active: bool,
}

pub struct Registration {
    pub details: Details,
    /// The details in which the nodes of one DPN must agree, and the words for a difference.
    pub must_match: (&'static [&'static str], &'static str),
}

pub struct Membership {
    pub own: Member,
    must_match: (&'static [&'static str], &'static str),
    /// What the user was last told of the members, and of whether this node is active.
    members: Vec<Member>,
    pub is_active: Option<bool>,
    abstains_until: Instant,
}

/// Gives every member with its lease.
pub fn members(etcd: &Connection) -> impl Iterator<Item = (Member, i64)> {
    etcd.all("member").filter_map(|key| {
        let mut member: Member = serde_json::from_slice(key.value()).ok()?;
        let active = etcd.get(&etcd.key("active", &member.dpn));
        member.is_active = active.is_some_and(|key| key.value() == member.node.as_bytes());
        Some((member, key.lease()))
    })
}

impl Membership {
    pub fn new(settings: &Settings, registration: Registration) -> Self {
        Self {
            own: Member {
                node: settings.node.clone(),
                dpn: settings.dpn.clone(),
                liveness: None,
                details: registration.details,
                is_active: false,
            },
            must_match: registration.must_match,
            members: Vec::new(),
            is_active: None,
            abstains_until: Instant::now(),
        }
    }

    fn active_key(&self, etcd: &Connection) -> String {
        etcd.key("active", &self.own.dpn)
    }

    /// Holds while this node is the active one.
    pub fn fence(&self, etcd: &Connection) -> Compare {
        etcd.is_ours(&self.active_key(etcd))
    }

    /// Starts afresh on a new connection. Refuses to join a DPN whose nodes are unlike this one.
    pub fn reset(&mut self, etcd: &Connection) -> Result<()> {
        (self.members, self.is_active) = (Vec::new(), None);
        let (own, (names, difference)) = (&self.own, self.must_match);
        for (other, _) in members(etcd) {
            let differs = |name: &&str| other.details.get(*name) != own.details.get(*name);
            if other.dpn == own.dpn && other.node != own.node && names.iter().any(differs) {
                let Member { node, dpn, .. } = other;
                let cause = format!(
                    "node '{node}' is DPN '{dpn}' too, with {difference}; a standby needs the same"
                );
                return Err(StoreError::Other(cause).into());
            }
        }
        Ok(())
    }

    pub async fn register(&self, etcd: &mut Connection) -> Result<()> {
        let value = serde_json::to_vec(&self.own).expect("a member is plain data");
        match etcd.claim(&etcd.own_key("member"), value).await? {
            true => Ok(()),
            false => broken(format!("another node has the name '{}'", self.own.node)),
        }
    }

    /// Whether the user has been told of the node's own registration and role.
    pub fn is_settled(&self) -> bool {
        self.members.iter().any(|it| it.node == self.own.node)
            && (self.is_active.is_some() || self.abstains_until > Instant::now())
    }

    /// One member does the chores that the cluster needs only once.
    pub fn is_first(&self) -> bool {
        (self.members.first()).is_some_and(|first| first.node == self.own.node)
    }

    pub fn review_members(&mut self, etcd: &Connection) -> Option<Event> {
        let members = Vec::from_iter(members(etcd).map(|(member, _)| member));
        (members != self.members).then(|| {
            self.members.clone_from(&members);
            Event::Members(members)
        })
    }

    /// Gives `Event::Active` or `Event::Standby`, as `is_active` asks, if that is news.
    pub fn review_role(&mut self, etcd: &Connection, is_active: bool) -> Option<Event> {
        let is_ours = etcd.get(&self.active_key(etcd))?.lease() == etcd.lease;
        let is_news = is_ours == is_active && self.is_active.replace(is_ours) != Some(is_ours);
        is_news.then_some(if is_ours {
            Event::Active
        } else {
            Event::Standby
        })
    }

    /// Claims the DPN if it has no active node. The watch then tells who has won.
    pub async fn campaign(&self, etcd: &mut Connection) -> Result<()> {
        let key = self.active_key(etcd);
        if etcd.get(&key).is_none() && Instant::now() >= self.abstains_until {
            etcd.claim(&key, &*self.own.node).await?;
        }
        Ok(())
    }

    pub async fn step_down(&mut self, etcd: &mut Connection) -> Result<()> {
        (self.abstains_until, self.is_active) = (Instant::now() + ABSTENTION, None);
        etcd.release(&self.active_key(etcd)).await
    }
}
