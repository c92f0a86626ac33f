//! From the FPC model to the pipeline's types. Nothing here changes any state.

mod actions;
mod bearer;
mod contexts;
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
pub use contexts::SessionContexts;
pub use filters::{descriptor_filters, descriptor_kind};
use foldhash::HashSet;
use kedge_core::trees::Compiled;
use kedge_core::{Core, Resource};
use kedge_model::Result;
use pipeline_spec::{InstanceId, Node, SliceId};
pub use policy::{PolicyKey, PolicyShape};
pub use rates::{SharedMeter, SharedRates};
pub use session::{Attachments, counter};
pub use topology::{Site, group_peer};

use crate::state::State;

/// Compiles entities. It borrows everything else that their meaning depends on.
#[derive(Clone, Copy)]
pub struct Compiler<'a> {
    pub node: &'a Node,
    pub addresses: &'a HashSet<IpAddr>,
    pub trees: &'a Compiled,
    pub state: &'a State,
    /// `None` outside a cluster.
    pub site: Option<&'a Site>,
}

impl<'a> Compiler<'a> {
    pub fn new(core: &'a Core, state: &'a State, site: Option<&'a Site>) -> Self {
        let (node, addresses, trees) = (core.node(), core.addresses(), core.compiled());
        Self {
            node,
            addresses,
            trees,
            state,
            site,
        }
    }

    pub fn slice(&self, nrp_id: u32) -> Result<SliceId> {
        let missing = || Resource::Slice(nrp_id).absent();
        self.trees.slice(nrp_id).ok_or_else(missing)
    }

    pub fn instance(&self, name: Option<&str>) -> Result<InstanceId> {
        let Some(name) = name else {
            return Ok(InstanceId::DEFAULT);
        };
        let missing = || Resource::Instance(name.into()).absent();
        self.trees.instance(name).ok_or_else(missing)
    }
}
