//! Draft -01's messages: port changes as edits, EVENT_REG and PROBE as monitors, and notifications
//! as NOTIFY and QUERY.

use kedge_core::store::{Class, Slot};
use kedge_model::proto::fpcp_message::Kind;
use kedge_model::proto::{
    DeregisterMonitorRequest, EditReply, ErrorType, EventType, FpcpCause, FpcpEventRequest,
    FpcpEventsRequest, FpcpMessage, FpcpNotify, FpcpQuery, Monitor, MonitorHeader, MonitorRef,
    MonitorReply, Notification, ProbeRequest, RegisterMonitorRequest, Target, notification,
};
use kedge_model::{Error, MonitorRequest, Result};
use pipeline_spec::Time;

use super::{Serving, operations};
use crate::edit::derive;
use crate::fpcp::{Entities, PORT, Plan, PortChange, SESSION};
use crate::service::Edit;
use crate::service::fpcp::derive::Work;
use crate::{Env, Fpc};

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

/// Replaces the entities that some logical ports stood for with those that they now stand for.
fn replace_entities(edit: &mut Edit, old: Entities, new: Entities) -> Result<()> {
    for key in old
        .encoded
        .keys()
        .filter(|key| !new.encoded.contains_key(key))
    {
        edit.remove(key.clone());
    }
    for (key, bytes) in new.encoded {
        match edit.state.record(&key) {
            Some(_) if !old.encoded.contains_key(&key) => {
                let error = Error::new(ErrorType::AlreadyExists, "it already exists");
                return Err(error.at(key.path()));
            }
            Some(record) if *record.bytes == *bytes => {}
            _ => edit.put_encoded(key, bytes),
        }
    }
    derive::derive(edit, Work::default())
}

fn change_ports(fpc: &mut Fpc, env: &mut Env, now: Time, mut change: PortChange) -> Result<()> {
    operations::run_delayed(fpc, env, now);
    let client = change.client_id().as_deref().unwrap_or_default();
    let (tenant, view) = (fpc.state.tenant_of(client), env.view(fpc));
    if let Some(dpn) = change.dpn_id() {
        (view.compiler().check_dpn(&tenant, dpn)).map_err(|error| error.at("dpn-id"))?;
        if view.dpn().is_some_and(|own| **own != *dpn) {
            let cause = "draft -01's messages must go to a node of that DPN";
            return Err(Error::unsupported(cause).at("dpn-id"));
        }
    }
    let Plan { ports, old, new } = fpc.ports.plan(&tenant, &change)?;
    let replaced = fpc.transact(env, now, |edit| replace_entities(edit, old, new));
    replaced.map_err(|failure| failure.error)?;
    let serial = fpc.ports.serial(&tenant);
    let serial = serial.unwrap_or_else(|| fpc.state.next_serial());
    for (id, port) in ports {
        let slot = Slot(Class::LogicalPort, serial, id);
        env.core.journal.mark(slot);
        fpc.ports.set(slot, port.map(|port| (tenant.clone(), port)));
    }
    Ok(())
}

impl Serving<'_> {
    /// One of draft -01's messages about ports, properties and rules.
    pub fn change_ports(&mut self, now: Time, mut change: PortChange) -> EditReply {
        let checked = change.check().and_then(|()| self.claim(change.client_id()));
        let changed = checked.and_then(|()| change_ports(self.fpc, &mut self.env, now, change));
        changed.map_or_else(Into::into, |()| EditReply::ok())
    }

    pub fn register_event(&mut self, now: Time, mut request: FpcpEventRequest) -> MonitorReply {
        if let Err(error) = self.claim(&mut request.client_id) {
            return error.into();
        }
        let (tenant, ports) = (
            self.fpc.state.tenant_of(request.client_id()),
            &self.fpc.ports,
        );
        if request
            .port_id
            .is_some_and(|id| ports.has_received_rule(&tenant, id))
        {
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
