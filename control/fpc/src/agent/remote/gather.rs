//! Fetching what other nodes have counted, just before a request reads it.

use foldhash::HashMap;
use kedge_model::proto::{ConfigureRequest, ListContextsRequest, MonitorReport, OpType, Target};
use kedge_model::{Id, Key, Kind, MonitorRequest, Request, Serial, limits};
use pipeline_spec::{Time, Usage};
use prost::Message;
use serde_bytes::ByteBuf;

use super::{Purpose, Topics};
use crate::agent::{Agent, Serving};

/// What a request will read. Those with a client have it first.
pub enum Interest {
    Entities(Option<String>, Vec<Target>),
    /// The targets of new monitors.
    Watched(Option<String>, Vec<String>),
    Monitors(Option<String>, Vec<String>),
    Page(ListContextsRequest),
}

#[derive(Default)]
pub struct Fetched {
    usage: HashMap<Serial, [Usage; 2]>,
    readings: HashMap<u64, MonitorReport>,
    until: Time,
}

impl Fetched {
    pub fn keep(
        &mut self,
        now: Time,
        usage: Vec<(Serial, [Usage; 2])>,
        readings: Vec<(u64, ByteBuf)>,
    ) {
        let decoded =
            |(number, bytes): (_, ByteBuf)| Some((number, MonitorReport::decode(&bytes[..]).ok()?));
        self.usage.extend(usage);
        self.readings
            .extend(readings.into_iter().filter_map(decoded));
        self.until = now + 2 * limits::ANSWER_TIME;
    }

    pub fn expire(&mut self, now: Time) {
        if self.until <= now && !(self.usage.is_empty() && self.readings.is_empty()) {
            *self = Self::default();
        }
    }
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
        let agent = &*self.agent;
        let tenant = |client: &Option<String>| match &self.caller {
            Some((_, own)) => own.clone(),
            None => agent.tenant(client.as_deref().unwrap_or_default()),
        };
        let (mut contexts, mut topics) = (Vec::<(Key, Option<Id>)>::new(), Topics::new());
        for interest in interests {
            match interest {
                Interest::Entities(client, targets) => {
                    let tenant = tenant(&client);
                    for target in targets.chunks(1).take(limits::PAGE) {
                        let found = agent
                            .select_targets(&tenant, target, &[], true)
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
                            .filter_map(|own| Some((agent.watched_context(&tenant, own)?, None))),
                    );
                }
                Interest::Monitors(client, ids) => {
                    let (tenant, ids) = (
                        tenant(&client),
                        ids.iter().take(limits::MONITORS_PER_REQUEST),
                    );
                    for (dpn, number) in ids.filter_map(|id| agent.remote_monitor(&tenant, id)) {
                        topics.entry(dpn).or_default().1.push(number);
                    }
                }
                Interest::Page(mut request) => {
                    request.tenant_id = self
                        .caller
                        .as_ref()
                        .map(|(_, own)| own.to_string())
                        .or(request.tenant_id);
                    let (keys, _) = agent.page(&request).unwrap_or_default();
                    contexts.extend(keys.into_iter().map(|key| (key.clone(), None)));
                }
            }
        }
        let mut serials = Vec::new();
        for (key, named) in contexts
            .into_iter()
            .filter(|(key, _)| key.kind == Kind::Context)
        {
            let holders = agent.dpns_holding(&key);
            let own = agent.dpn().filter(|own| holders.contains(own)).cloned();
            let dpn = named.or(own).or(holders.into_iter().next());
            if let Some((dpn, record)) = dpn.zip(agent.state.record(&key)) {
                serials.push(record.serial);
                topics.entry(dpn).or_default().0.push(record.serial);
            }
        }
        let Some(remote) = &mut self.agent.remote else {
            return done();
        };
        for serial in serials {
            remote.fetched.usage.remove(&serial);
        }
        for number in topics.values().flat_map(|(_, monitors)| monitors) {
            remote.fetched.readings.remove(number);
        }
        topics.retain(|dpn, _| {
            remote
                .site
                .active(dpn)
                .is_some_and(|own| own.node != remote.site.node)
        });
        match topics.is_empty() || self.agent.stored.rights.is_refusing {
            true => done(),
            false => remote.ask(now, topics, Purpose::Gather(done)),
        }
    }
}

impl Agent {
    pub(in crate::agent) fn fetched_usage(&self, key: &Key) -> Option<[Usage; 2]> {
        let fetched = &self.remote.as_ref()?.fetched;
        fetched.usage.get(&self.state.record(key)?.serial).copied()
    }

    pub(in crate::agent) fn fetched_reading(&self, number: u64) -> Option<MonitorReport> {
        self.remote.as_ref()?.fetched.readings.get(&number).cloned()
    }
}
