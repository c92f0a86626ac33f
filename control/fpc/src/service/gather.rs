//! Fetching what other nodes have counted, just before a request reads it.

use kedge_model::proto::{ConfigureRequest, ListContextsRequest, OpType, Target};
use kedge_model::{Id, Key, Kind, MonitorRequest, Request, limits};
use pipeline_spec::Time;

use super::Serving;
use crate::monitors::watched_context;
use crate::peers::{Purpose, Topics};
use crate::view::{listing, select};

/// What a request will read, so that other nodes can be asked first. The first field of most
/// variants is the client id.
pub enum Interest {
    Entities(Option<String>, Vec<Target>),
    /// The targets of new monitors.
    Watched(Option<String>, Vec<String>),
    Monitors(Option<String>, Vec<String>),
    Page(ListContextsRequest),
}

impl Interest {
    pub fn of(request: &Request) -> Vec<Self> {
        let query = |op: &ConfigureRequest| {
            let named = op.contexts.iter().map(|own| Target {
                target: own.context_id.clone(),
                dpn_id: None,
            });
            let targets = op.targets.iter().cloned().chain(named);
            (op.op_type() == OpType::Query)
                .then(|| Self::Entities(op.client_id.clone(), targets.collect()))
        };
        let client =
            |header: &Option<kedge_model::proto::MonitorHeader>| header.as_ref()?.client_id.clone();
        match request {
            Request::Configure(op) => query(op).into_iter().collect(),
            Request::Bundles(all) => all.bundles.iter().filter_map(query).collect(),
            Request::Monitor(request) => vec![match &**request {
                MonitorRequest::Register(own) => {
                    let all = own.monitor.iter().chain(&own.monitors);
                    Self::Watched(
                        client(&own.header),
                        all.flat_map(|own| own.target.clone()).collect(),
                    )
                }
                MonitorRequest::Deregister(own) => {
                    let ids = own.monitors.iter().flat_map(|own| own.monitor_id.clone());
                    Self::Monitors(client(&own.header), ids.collect())
                }
                MonitorRequest::Probe(own) => {
                    let ids = own.targets.iter().flat_map(|own| own.target.clone());
                    Self::Monitors(client(&own.header), ids.collect())
                }
            }],
            Request::Edit(_) | Request::Client(_) => Vec::new(),
        }
    }
}

impl Serving<'_> {
    /// Calls `done` once the other nodes have answered, or have had their time.
    pub fn gather(&mut self, now: Time, interests: Vec<Interest>, done: Box<dyn FnOnce() + Send>) {
        let (view, monitors) = (self.fpc.view(self.env.core), &self.fpc.monitors);
        let tenant = |client: &Option<String>| match &self.caller {
            Some((_, own)) => own.clone(),
            None => view.state.tenant_of(client.as_deref().unwrap_or_default()),
        };
        let (mut contexts, mut topics) = (Vec::<(Key, Option<Id>)>::new(), Topics::new());
        for interest in interests {
            match interest {
                Interest::Entities(client, targets) => {
                    let tenant = tenant(&client);
                    for target in targets.chunks(1).take(limits::PAGE) {
                        let found = select::select_targets(view, &tenant, target, &[], true)
                            .unwrap_or_default();
                        let dpn = target[0].dpn_id.as_deref().map(Id::from);
                        contexts.extend(found.into_iter().map(|own| (own.key, dpn.clone())));
                        contexts.truncate(2 * limits::PAGE);
                    }
                }
                Interest::Watched(client, targets) => {
                    let (tenant, targets) = (
                        tenant(&client),
                        targets.iter().take(limits::MONITORS_PER_REQUEST),
                    );
                    contexts.extend(
                        targets
                            .filter_map(|own| Some((watched_context(view, &tenant, own)?, None))),
                    );
                }
                Interest::Monitors(client, ids) => {
                    let (tenant, ids) = (
                        tenant(&client),
                        ids.iter().take(limits::MONITORS_PER_REQUEST),
                    );
                    for (dpn, number) in
                        ids.filter_map(|id| monitors.remote_monitor(view, &tenant, id))
                    {
                        topics.entry(dpn).or_default().1.push(number);
                    }
                }
                Interest::Page(mut request) => {
                    request.tenant_id = self
                        .caller
                        .as_ref()
                        .map(|(_, own)| own.to_string())
                        .or(request.tenant_id);
                    let (keys, _) = listing::page(view, &request).unwrap_or_default();
                    contexts.extend(keys.into_iter().map(|key| (key.clone(), None)));
                }
            }
        }

        for (key, named) in contexts
            .into_iter()
            .filter(|(key, _)| key.kind == Kind::Context)
        {
            let holders = view.dpns_holding(&key);
            let own = view.dpn().filter(|own| holders.contains(own)).cloned();
            let dpn = named.or(own).or(holders.into_iter().next());
            if let Some((dpn, record)) = dpn.zip(view.state.record(&key)) {
                topics.entry(dpn).or_default().0.push(record.serial);
            }
        }
        let Some(site) = &self.fpc.site else {
            return done();
        };
        for (contexts, monitors) in topics.values() {
            self.fpc.fetched.forget(contexts, monitors);
        }
        topics.retain(|dpn, _| site.active(dpn).is_some_and(|own| own.node != site.node));
        match topics.is_empty() || self.env.core.rights.is_refusing {
            true => done(),
            false => self
                .fpc
                .peers
                .ask(now, &site.node, topics, Purpose::Gather(done)),
        }
    }
}
