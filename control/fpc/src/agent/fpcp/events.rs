//! EVENT_REG and PROBE as monitors, and notifications as NOTIFY and QUERY.

use kedge_model::proto::fpcp_message::Kind;
use kedge_model::proto::{
    DeregisterMonitorRequest, EventType, FpcpCause, FpcpEventRequest, FpcpEventsRequest,
    FpcpMessage, FpcpNotify, FpcpQuery, Monitor, MonitorHeader, MonitorRef, MonitorReply,
    Notification, ProbeRequest, RegisterMonitorRequest, Target, notification,
};
use kedge_model::{Error, MonitorRequest};
use pipeline_spec::Time;

use super::entities::{PORT, SESSION};
use super::flows;
use crate::agent::Serving;
use crate::compile::Way;

const EVENT: &str = "event-";

fn number(id: &str, prefix: &str) -> Option<u32> {
    id.strip_prefix(prefix)?.parse().ok()
}

pub fn monitor_id(event: &u32) -> Option<String> {
    Some(format!("{EVENT}{event}"))
}

fn header(client_id: Option<String>) -> Option<MonitorHeader> {
    Some(MonitorHeader {
        client_id,
        ..MonitorHeader::default()
    })
}

impl Serving<'_> {
    pub fn register_event(&mut self, now: Time, mut request: FpcpEventRequest) -> MonitorReply {
        if let Err(error) = self.claim(&mut request.client_id) {
            return error.into();
        }
        let (agent, sent) = (
            &self.agent,
            Way::received(self.agent.core.node.role).other(),
        );
        let table = agent.logical_ports.get(&agent.tenant(request.client_id()));
        let port = request.port_id.and_then(|id| table?.ports.get(&id));
        let mut ways = port
            .iter()
            .flat_map(|port| &port.rules)
            .filter_map(|rule| flows::ue(rule, sent));
        if ways.any(|(_, way)| way != sent) {
            let cause = "its packets are counted with the port whose tunnel they arrive in";
            return Error::unsupported(cause).at("port-id").into();
        }
        let target = match (request.port_id, request.attribute) {
            (Some(port), Some(attribute)) => Some(format!("{PORT}{port}/{attribute}")),
            (Some(port), None) => Some(format!("{PORT}{port}")),
            (None, attribute) => attribute,
        };
        let monitor = Monitor {
            monitor_id: request.event_id.as_ref().and_then(monitor_id),
            target,
            period: request.interval,
            lo_thresh: request.low_threshold,
            hi_thresh: request.high_threshold,
            event_identities: request.events,
            per_second: request.per_second,
            ..Monitor::default()
        };
        let request = RegisterMonitorRequest {
            header: header(request.client_id),
            monitor: Some(monitor),
            monitors: Vec::new(),
        };
        self.monitor(now, MonitorRequest::Register(request))
    }

    pub fn probe_events(&mut self, now: Time, request: FpcpEventsRequest) -> MonitorReply {
        let targets = request.event_ids.iter().map(|id| Target {
            target: monitor_id(id),
            dpn_id: None,
        });
        let request = ProbeRequest {
            targets: targets.collect(),
            header: header(request.client_id),
        };
        self.monitor(now, MonitorRequest::Probe(request))
    }

    pub fn deregister_events(&mut self, now: Time, request: FpcpEventsRequest) -> MonitorReply {
        let monitors = request.event_ids.iter().map(|id| MonitorRef {
            monitor_id: monitor_id(id),
        });
        let request = DeregisterMonitorRequest {
            monitors: monitors.collect(),
            header: header(request.client_id),
            final_report: None,
        };
        self.monitor(now, MonitorRequest::Deregister(request))
    }
}

/// What a notification is in draft -01, if anything.
pub fn message(notification: &Notification) -> Option<FpcpMessage> {
    let kind = match notification.kind.as_ref()? {
        notification::Kind::Gap(gap) => Kind::Gap(*gap),
        notification::Kind::Notify(notify) if notify.node_id.is_some() => return None,
        notification::Kind::Notify(notify) => Kind::Notify(FpcpNotify {
            event_id: match &notify.report {
                Some(report) => Some(number(report.monitor_id(), EVENT)?),
                None => None,
            },
            report: notify.report.clone(),
            monitoring_suspended: notify.monitoring_suspended,
            monitoring_resumed: notify.monitoring_resumed,
        }),
        notification::Kind::Event(event) => {
            let [port, session] = [PORT, SESSION].map(|prefix| number(event.context_id(), prefix));
            let cause = match event.event() {
                EventType::DownlinkData if port.is_some() => FpcpCause::MissingProperty,
                EventType::DownlinkData => FpcpCause::MissingRule,
                EventType::ErrorIndication => FpcpCause::TunnelRejected,
                _ => return None,
            };
            Kind::Query(FpcpQuery {
                port_id: Some(port.or(session)?),
                cause: Some(cause.into()),
            })
        }
        notification::Kind::ConfigResultNotification(_) => return None,
    };
    Some(FpcpMessage { kind: Some(kind) })
}
