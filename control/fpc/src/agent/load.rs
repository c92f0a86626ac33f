//! How full the node is: the data plane's load, with the agent's own tables.

use kedge_model::{Kind, limits, proto};
use pipeline_spec::Fill;

use super::Agent;

impl Agent {
    pub fn load(&self) -> proto::Load {
        let mut load = self.core.pipeline.load();
        let entities = |name, kind, limit| Fill::new(name, self.state.count(kind), limit);
        load.tables.extend([
            entities("tenants", Kind::Tenant, limits::TENANTS),
            entities("vports", Kind::Vport, limits::ENTITIES),
            entities("policies", Kind::Policy, limits::ENTITIES),
            Fill::new("monitors", self.monitors.total(), limits::MONITORS),
            Fill::new("delayed", self.delayed.total(), limits::DELAYED_REQUESTS),
        ]);
        let workers = load.workers.iter().map(|worker| proto::WorkerLoad {
            core: worker.core.map(|core| core as u32),
            busy_nanoseconds: worker.busy.as_nanos() as u64,
            received_packets: worker.received,
            handed_off_packets: worker.handed_off,
        });
        let fill = |fill: Fill| proto::Fill {
            name: fill.name,
            used: fill.used as u64,
            limit: fill.limit as u64,
        };
        proto::Load {
            workers: workers.collect(),
            tables: load.tables.into_iter().map(fill).collect(),
            pools: load.pools.into_iter().map(fill).collect(),
        }
    }

    /// FPC contexts, children included.
    pub fn context_count(&self) -> usize {
        self.state.count(Kind::Context)
    }
}
