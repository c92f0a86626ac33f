//! The data plane's events, as notifications about contexts.

use kedge_model::Key;
use kedge_model::proto::{EventType, NodeEvent};
use pipeline_spec::{Event, Time};

use super::{Env, Fpc};

/// Tells clients and monitors of the data plane's events.
pub fn announce(fpc: &mut Fpc, env: &mut Env, now: Time, events: Vec<Event>) {
    let mut paths = Vec::new();
    for event in events {
        let Some((kind, context, mut event)) = describe(fpc, env, event) else {
            continue;
        };
        event.set_event(kind);
        event.tenant_id = context.as_ref().map(|key| key.tenant.to_string());
        event.context_id = context.as_ref().map(|key| key.id.to_string());
        match kind {
            EventType::PathFailure | EventType::PathRestored => paths.push(event),
            _ => fpc.with_monitors(env, |all, view, out| {
                all.raise(view, out, now, event, context.as_ref())
            }),
        }
    }
    fpc.with_monitors(env, |all, view, out| {
        all.raise_path_events(view, out, now, paths)
    });
}

/// `None` if its context has gone since.
fn describe(fpc: &Fpc, env: &Env, event: Event) -> Option<(EventType, Option<Key>, NodeEvent)> {
    let mut details = NodeEvent::default();
    let context_of = |session, rule| fpc.state.key(fpc.installed.context_of(session, rule)?);
    let (kind, context) = match event {
        Event::DownlinkData { session, rule } => {
            (EventType::DownlinkData, Some(context_of(session, rule)?))
        }
        Event::Packet {
            session,
            rule,
            bytes,
        } => {
            details.packet = Some(bytes);
            (
                EventType::RouterSolicitation,
                Some(context_of(session, rule)?),
            )
        }
        Event::ErrorIndication {
            session,
            peer,
            teid,
        } => {
            (details.peer, details.tunnel_identifier) = (Some(peer.to_string()), Some(teid.0));
            let bearer = fpc
                .installed
                .sessions
                .get(&session.0)?
                .sender_to((peer, teid))?;
            (
                EventType::ErrorIndication,
                Some(fpc.state.key(bearer.serial)?),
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
            details.port = Some(env.core.node().ports.get(usize::from(port.0))?.name.clone());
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
