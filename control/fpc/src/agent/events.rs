//! The data plane's events, as notifications about contexts.

use kedge_model::proto::notification::Kind;
use kedge_model::proto::{EventType, Gap, NodeEvent, Notification};
use kedge_model::{Key, Notice, limits};
use pipeline_spec::{Event, RuleId, SessionId, Time};

use super::Agent;

impl Agent {
    pub(super) fn take_events(&mut self, now: Time) {
        let mut paths = Vec::new();
        // Bounded, so that a flood of events cannot keep requests waiting.
        for _ in 0..limits::NOTIFICATIONS / 2 {
            let Some(event) = self.core.pipeline.next_event() else {
                break;
            };
            if let (Event::Rival { mac }, Some(remote)) = (&event, &mut self.remote) {
                remote.note_rival(*mac);
            }
            self.with_pfcp(now, |pfcp, _| pfcp.notice(now, &event));
            let Some((kind, context, mut event)) = self.describe(event) else {
                continue;
            };
            event.set_event(kind);
            event.tenant_id = context.as_ref().map(|key| key.tenant.to_string());
            event.context_id = context.as_ref().map(|key| key.id.to_string());
            match kind {
                EventType::PathFailure | EventType::PathRestored => paths.push(event),
                _ => self.raise(now, event, context.as_ref()),
            }
        }
        self.raise_path_events(now, paths);
    }

    /// `None` if its context has gone since.
    fn describe(&self, event: Event) -> Option<(EventType, Option<Key>, NodeEvent)> {
        let mut details = NodeEvent::default();
        let (kind, context) = match event {
            Event::DownlinkData { session, rule } => (
                EventType::DownlinkData,
                Some(self.context_of(session, rule)?),
            ),
            Event::Packet {
                session,
                rule,
                bytes,
            } => {
                details.packet = Some(bytes);
                (
                    EventType::RouterSolicitation,
                    Some(self.context_of(session, rule)?),
                )
            }
            Event::ErrorIndication {
                session,
                peer,
                teid,
            } => {
                (details.peer, details.tunnel_identifier) = (Some(peer.to_string()), Some(teid.0));
                let bearer = self.sessions.get(&session.0)?.sender_to((peer, teid))?;
                (
                    EventType::ErrorIndication,
                    Some(self.state.key(bearer.serial)?),
                )
            }
            Event::PathFailed { peer } => {
                details.peer = Some(peer.to_string());
                (EventType::PathFailure, None)
            }
            Event::PathRestored { peer } => {
                details.peer = Some(peer.to_string());
                (EventType::PathRestored, None)
            }
            Event::Rival { .. } => return None,
            Event::Link { port, up } => {
                details.port = Some(self.core.node.ports.get(usize::from(port.0))?.name.clone());
                (
                    if up {
                        EventType::LinkUp
                    } else {
                        EventType::LinkDown
                    },
                    None,
                )
            }
        };
        Some((kind, context.cloned(), details))
    }

    pub(super) fn context_of(&self, session: SessionId, rule: RuleId) -> Option<&Key> {
        let mut bearers = self.sessions.get(&session.0)?.bearers.iter();
        self.state
            .key(bearers.find(|bearer| bearer.slot == rule.0)?.serial)
    }

    /// The leaves `notification-id` and `timestamp`.
    pub(super) fn next_notification(&mut self, now: Time) -> (Option<u32>, Option<u32>) {
        self.last_notification = self.last_notification.wrapping_add(1);
        let seconds = (now - Time(0)).as_secs() as u32;
        (Some(self.last_notification), Some(seconds))
    }

    /// If nobody takes the notifications, the last one counts those that found no room.
    pub(super) fn notify(&mut self, tenant: Option<&str>, client: Option<String>, kind: Kind) {
        if let Some(last) = self.notices.get_mut(limits::NOTIFICATIONS) {
            if let Some(Kind::Gap(gap)) = &mut last.notification.kind {
                gap.lost += 1;
            }
            return;
        }
        let (tenant, client, kind) = match self.notices.len() {
            limits::NOTIFICATIONS => (None, None, Kind::Gap(Gap { lost: 1 })),
            _ => (tenant.map(Into::into), client, kind),
        };
        let notification = Notification { kind: Some(kind) };
        self.notices.push(Notice {
            tenant,
            client,
            audience: None,
            notification,
        });
    }
}
