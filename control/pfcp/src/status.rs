//! What `kedge show pfcp` tells.

use std::net::SocketAddr;
use std::time::Duration;

use kedge_core::Core;
use kedge_core::inspect::{SessionKeys, SessionTable};
use kedge_model::proto::{
    ListPfcpSessionsRequest, PfcpAssociation, PfcpCount, PfcpPdr, PfcpSession, PfcpSessionPage,
    PfcpStatus, TraceRequest,
};
use kedge_model::{Error, limits};
use pipeline_spec::{CounterId, Pipeline, RuleId, Time};

use super::fault::Fault;
use super::rules::{FarAction, Pdr, Rules};
use super::wire::MsgType;
use super::{Pfcp, Seid, session_id};

const DEFAULT_PAGE: usize = 1000;
/// Refusals that are logged in one second. The others are only counted.
const LOGGED: u32 = 10;

macro_rules! counts {
    ($($variant:ident $name:literal $meaning:literal)*) => {
        #[derive(Clone, Copy)]
        pub enum Count { $($variant),* }
        const COUNTS: &[(&str, &str)] = &[$(($name, $meaning)),*];
    };
}

counts! {
    Heartbeats "heartbeats" "heartbeat requests answered"
    RequestsAccepted "requests_accepted" "other requests carried out"
    RequestsRefused "requests_refused" "requests answered with an error cause"
    RequestsRepeated "requests_repeated" "retransmitted requests, answered as before"
    PeerNotAllowed "peer_not_allowed" "datagrams from outside [pfcp] peers"
    NotActive "not_active" "datagrams that came while the node was a standby, or was draining"
    QueueFull "queue_full" "datagrams that found no room to wait for the control thread"
    Malformed "malformed" "messages too broken to answer"
    WrongVersion "wrong_version" "messages of another PFCP version"
    UnknownMessage "unknown_message" "messages of a type that a user plane does not take"
    UnexpectedResponses "unexpected_responses" "responses to no request that is open"
    SessionsEstablished "sessions_established" "sessions established"
    SessionsDiscarded "sessions_discarded" "sessions deleted because their peer lost or released them"
    ReportsSent "reports_sent" "session and node reports sent"
    ReportsLost "reports_lost" "reports that were given up, or found no room to wait"
    Retransmissions "retransmissions" "reports and heartbeats sent again"
    PeerRestarts "peer_restarts" "times that a control plane had restarted"
    PeerFailures "peer_failures" "times that a control plane stopped answering heartbeats"
    KernelGpdusSent "kernel_gpdus_sent" "G-PDUs sent to a control plane through the kernel"
    KernelGpdusReceived "kernel_gpdus_received" "G-PDUs taken from a control plane through the kernel"
    KernelGpdusDropped "kernel_gpdus_dropped" "G-PDUs on the kernel's way that no rule was for"
    SendFailures "send_failures" "datagrams that the kernel would not send"
}

#[derive(Default)]
pub struct Counts {
    counts: [u64; COUNTS.len()],
    /// Until when the refusals logged so far count, and how many they are.
    logged: (Time, u32),
    last_refusal: Option<String>,
}

impl Counts {
    pub fn add(&mut self, count: Count) {
        self.add_many(count, 1);
    }

    pub fn add_many(&mut self, count: Count, more: usize) {
        self.counts[count as usize] += more as u64;
    }

    pub fn refusal(&mut self, now: Time, from: SocketAddr, request: MsgType, fault: &Fault) {
        self.add(Count::RequestsRefused);
        if now >= self.logged.0 {
            self.logged = (now + Duration::from_secs(1), 0);
        }
        let text = format!("{request:?} from {from}: {fault}");
        if self.logged.1 < LOGGED {
            self.logged.1 += 1;
            tracing::warn!("PFCP: refused {text}");
        }
        self.last_refusal = Some(text);
    }
}

impl Pfcp {
    pub fn status(&self) -> PfcpStatus {
        let associations = self.peers.associations.values().map(|own| PfcpAssociation {
            node_id: own.node_id.to_string(),
            address: own.path.remote.to_string(),
            recovery_time_stamp: own.recovery_time_stamp,
            reachable: own.requests.is_reachable,
            sessions: own.sessions as u64,
        });
        let counts = COUNTS.iter().zip(self.counts.counts);
        let counts = counts.map(|(&(name, meaning), count)| PfcpCount {
            name: name.into(),
            count,
            meaning: meaning.into(),
        });
        PfcpStatus {
            enabled: true,
            recovery_time_stamp: self.recovery_time_stamp,
            sessions: self.sessions.len() as u64,
            associations: associations.collect(),
            counts: counts.collect(),
            last_refusal: self.counts.last_refusal.clone(),
        }
    }

    pub fn list(
        &self,
        pipeline: &dyn Pipeline,
        request: &ListPfcpSessionsRequest,
    ) -> kedge_model::Result<PfcpSessionPage> {
        let first: Seid = match request.page_token.as_str() {
            "" => 0,
            token => (token.parse())
                .map_err(|_| Error::invalid("the page token is not one of kedge's"))?,
        };
        let size = match request.page_size as usize {
            0 => DEFAULT_PAGE,
            size => size.min(limits::PAGE),
        };
        let mut rest = self.sessions.from(first);
        let sessions = rest.by_ref().take(size).map(|session| {
            let (seid, rules) = (session.seid, &session.rules);
            let owner = self.peers.associations.get(&session.peer);
            PfcpSession {
                seid,
                remote_seid: session.remote_seid,
                node_id: owner.map(|own| own.node_id.to_string()).unwrap_or_default(),
                dnn: rules.data_network().map(Into::into),
                sst: rules.snssai.map(|(sst, _)| sst.into()),
                sd: rules.snssai.and_then(|(_, sd)| sd),
                pdrs: (rules
                    .pdrs
                    .iter()
                    .map(|pdr| describe(pipeline, seid, rules, pdr)))
                .collect(),
            }
        });
        Ok(PfcpSessionPage {
            sessions: sessions.collect(),
            next_page_token: rest.next().map(|next| next.seid.to_string()),
        })
    }
}

fn describe(pipeline: &dyn Pipeline, seid: Seid, rules: &Rules, pdr: &Pdr) -> PfcpPdr {
    let usage = pipeline.usage(session_id(seid), CounterId(pdr.id.into()));
    let (usage, way) = (usage.unwrap_or_default(), rules.way(pdr) as usize);
    let (far, qers) = (rules.acting_far(pdr), rules.qers(pdr));
    let action = match far.map(|far| far.action) {
        None => "no-quota",
        _ if qers.clone().any(|qer| qer.is_closed[way]) => "gate-closed",
        Some(FarAction::Drop) => "drop",
        Some(FarAction::Forward) => "forward",
        Some(FarAction::Buffer { .. }) => "buffer",
    };
    let peer = far.and_then(|far| far.peer);
    let local = pdr.tunnel.iter().flat_map(|end| &end.addresses);
    PfcpPdr {
        id: pdr.id.into(),
        precedence: pdr.precedence,
        source: pdr.source.name().into(),
        local_addresses: local.map(ToString::to_string).collect(),
        local_teid: pdr.tunnel.as_ref().map(|end| end.teid.0),
        prefixes: pdr.prefixes().map(ToString::to_string).collect(),
        sdf_filters: pdr.filters.len() as u32,
        action: action.into(),
        remote_address: peer.map(|peer| peer.address(true).to_string()),
        remote_teid: peer.map(|peer| peer.teid.0),
        qfi: rules.qfi(pdr).map(Into::into),
        mbr: qers
            .clone()
            .map(|qer| qer.mbr[way])
            .filter(|&own| own > 0)
            .min(),
        gbr: qers.map(|qer| qer.gbr[way]).filter(|&own| own > 0).max(),
        urrs: pdr.urrs.clone(),
        packets: usage.passed.packets,
        bytes: usage.passed.bytes,
        dropped_packets: usage.dropped.packets,
        dropped_bytes: usage.dropped.bytes,
    }
}

impl SessionTable for Pfcp {
    fn numbers_from(&self, first: Seid) -> Box<dyn Iterator<Item = Seid> + '_> {
        Box::new(self.sessions.from(first).map(|session| session.seid))
    }

    fn counters(&self, seid: Seid) -> Option<Vec<(CounterId, kedge_model::Direction)>> {
        let rules = &self.sessions.get(seid)?.rules;
        let direction = |pdr| kedge_model::Direction::BOTH[rules.way(pdr) as usize];
        let counters = rules
            .pdrs
            .iter()
            .map(|pdr| (CounterId(pdr.id.into()), direction(pdr)));
        Some(counters.collect())
    }

    fn keys(&self, _: &Core, seid: Seid) -> Option<SessionKeys> {
        let pdrs = &self.sessions.get(seid)?.rules.pdrs;
        let tunnels = pdrs.iter().flat_map(|pdr| &pdr.tunnel);
        Some(SessionKeys {
            prefixes: pdrs.iter().flat_map(Pdr::prefixes).copied().collect(),
            tunnel_ids: tunnels.map(|own| own.teid.0).collect(),
            context: None,
        })
    }

    fn name_rule(&self, seid: Seid, rule: RuleId) -> Option<(String, String)> {
        let names = || (format!("{seid}/{rule}"), format!("SEID {seid}, PDR {rule}"));
        self.sessions.get(seid).map(|_| names())
    }

    fn traced(&self, core: &Core, request: &TraceRequest) -> kedge_model::Result<SessionKeys> {
        let absent = || Error::missing(format!("no session has the SEID {}", request.seid()));
        self.keys(core, request.seid()).ok_or_else(absent)
    }
}
