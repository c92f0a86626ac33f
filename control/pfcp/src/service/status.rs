//! What `kedge show pfcp` tells.

use kedge_core::Core;
use kedge_core::inspect::{SessionKeys, SessionTable};
use kedge_model::proto::{
    ListPfcpSessionsRequest, PfcpAssociation, PfcpPdr, PfcpSession, PfcpSessionPage, PfcpStatus,
    TraceRequest,
};
use kedge_model::{Error, limits};
use pipeline_spec::{CounterId, Pipeline, RuleId};

use super::Pfcp;
use crate::rules::{FarAction, Pdr, Rules};
use crate::{Seid, session_id};

const DEFAULT_PAGE: usize = 1000;

impl Pfcp {
    pub fn status(&self) -> PfcpStatus {
        let associations = self.peers.associations.values().map(|own| PfcpAssociation {
            node_id: own.node_id.to_string(),
            address: own.path.remote.to_string(),
            recovery_time_stamp: own.recovery_time_stamp,
            reachable: own.requests.is_reachable,
            sessions: own.sessions as u64,
        });
        PfcpStatus {
            enabled: true,
            recovery_time_stamp: self.recovery_time_stamp,
            sessions: self.sessions.len() as u64,
            associations: associations.collect(),
            counts: self.counts.all(),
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
    let (usage, way) = (usage.unwrap_or_default(), rules.direction(pdr) as usize);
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
        let direction = |pdr| rules.direction(pdr);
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
