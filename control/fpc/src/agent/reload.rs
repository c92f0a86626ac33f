//! The parts of the configuration file that may change while the node runs.

use std::mem::{replace, swap};

use kedge_model::Result;
use kedge_pfcp::Pool;
use pipeline_spec::{Change, Route, StaticNeighbor};

use super::Agent;

pub struct Reload {
    pub routes: Vec<Route>,
    pub neighbors: Vec<StaticNeighbor>,
    /// PFCP's. A session keeps an address whose pool is gone.
    pub pools: Vec<Pool>,
}

impl Agent {
    /// All of it or nothing. Call [`settle`](Self::settle) before saying that it is done.
    pub fn reload(&mut self, mut new: Reload) -> Result<()> {
        if new.routes != self.core.node.routes || new.neighbors != self.core.node.neighbors {
            swap(&mut self.core.node.routes, &mut new.routes);
            swap(&mut self.core.node.neighbors, &mut new.neighbors);
            if let Err(failure) = self.transact(Self::publish_statics) {
                (self.core.node.routes, self.core.node.neighbors) = (new.routes, new.neighbors);
                return Err(failure.error);
            }
        }
        if let Some(pfcp) = &mut self.pfcp {
            pfcp.set_pools(new.pools);
        }
        self.retry_misfits();
        Ok(())
    }

    /// The trees are compiled again because their routes must not clash with the new ones.
    fn publish_statics(&mut self) -> Result<()> {
        let trees = &self.core.trees;
        let compiled =
            (self.core.compiled).next(&self.core.node, trees, trees, &mut self.changes)?;
        self.changes.push(Change::SetStatics {
            routes: self.core.node.routes.clone(),
            neighbors: self.core.node.neighbors.clone(),
            routing: compiled.routing().clone(),
        });
        self.replaced_trees = Some((trees.clone(), replace(&mut self.core.compiled, compiled)));
        Ok(())
    }
}
