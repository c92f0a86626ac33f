//! From the FPC model to the pipeline's types. Nothing here changes any state.

mod actions;
mod bearer;
mod family;
mod filters;
mod nexthop;
mod policy;
mod rates;
mod selector;
mod session;
mod topology;
mod tunnel;

use std::net::IpAddr;

pub use actions::action_kind;
pub use bearer::{Bearer, own_profile};
pub use family::Family;
pub use filters::{descriptor_filters, descriptor_kind};
use foldhash::HashSet;
use kedge_core::trees::Compiled;
use kedge_model::proto::Direction;
use kedge_model::{Error, Result};
use pipeline_spec::{InstanceId, Node, Role, SliceId};
pub use policy::{PolicyKey, PolicyShape};
pub use rates::{SharedMeter, SharedRates};
pub use session::{Attachments, counter};
pub use topology::{Site, group_peer};

use crate::model::State;

/// All that an entity's meaning depends on.
#[derive(Clone, Copy)]
pub struct Compiler<'a> {
    pub node: &'a Node,
    pub addresses: &'a HashSet<IpAddr>,
    pub trees: &'a Compiled,
    pub state: &'a State,
    /// `None` outside a cluster.
    pub site: Option<&'a Site>,
}

/// One of the two directions. It indexes pairs of things.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Way {
    Up,
    Down,
}

impl Way {
    pub const BOTH: [Self; 2] = [Self::Up, Self::Down];

    /// The direction whose tunnel a node of this role receives.
    pub fn received(role: Role) -> Self {
        match role {
            Role::Anchor => Self::Up,
            Role::Access => Self::Down,
        }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Up => Self::Down,
            Self::Down => Self::Up,
        }
    }

    /// Its container in a context.
    pub fn name(self) -> &'static str {
        ["ul", "dl"][self as usize]
    }

    pub fn direction(self) -> Direction {
        [Direction::Uplink, Direction::Downlink][self as usize]
    }
}

impl Compiler<'_> {
    pub fn slice(&self, nrp_id: u32) -> Result<SliceId> {
        let missing = || Error::missing(format_args!("no slice has the nrp-id {nrp_id}"));
        self.trees.slice(nrp_id).ok_or_else(missing)
    }

    pub fn instance(&self, name: Option<&str>) -> Result<InstanceId> {
        let Some(name) = name else {
            return Ok(InstanceId::DEFAULT);
        };
        let missing = || Error::missing(format_args!("routing instance '{name}' does not exist"));
        self.trees.instance(name).ok_or_else(missing)
    }
}
