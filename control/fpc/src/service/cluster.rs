//! Life in a cluster: the roster, and the mail between nodes.

use kedge_core::cluster::{Mail, Member};
use kedge_model::Error;
use kedge_model::proto::notification::Kind;
use kedge_model::proto::{AccessType, DataPlaneRole, ErrorType, MobilityProfile, MonitorNotify};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use pipeline_spec::{Role, Time};
use prost::Message;

use super::confirm::{conclude, undo_refused};
use super::{Env, Fpc};
use crate::peers::{Inquiry, Purpose};

/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

pub fn set_roster(fpc: &mut Fpc, env: &mut Env, now: Time, roster: Vec<Member>) {
    let Some(site) = &mut fpc.site else {
        return;
    };
    let is_joining = std::mem::replace(&mut site.roster, roster).is_empty();
    let mut sharers = site.roster.iter().filter(|own| own.dpn == site.dpn);
    // Notifications reach every node's streams, so only the newcomer speaks.
    if is_joining && sharers.all(|own| own.node == site.node) {
        let uri = format!("kedge:dpn:{}", utf8_percent_encode(&site.dpn, ESCAPED));
        offer_as_candidate(fpc, env, now, uri);
    }
}

/// Tells clients of a new DPN (the feature `fpc-auto-binding`).
fn offer_as_candidate(fpc: &mut Fpc, env: &mut Env, now: Time, uri: String) {
    let role = match env.core.node().role {
        Role::Anchor => DataPlaneRole::Anchor,
        Role::Access => DataPlaneRole::Access,
    };
    let notify = MonitorNotify {
        node_id: Some(uri),
        access_types: vec![AccessType::Threegpp.into(), AccessType::Pmip.into()],
        mobility_profiles: vec![
            MobilityProfile::Threegpp.into(),
            MobilityProfile::Pmip.into(),
        ],
        forwarding_plane_roles: vec![role.into()],
        ..MonitorNotify::default()
    };
    fpc.notifications
        .send(now, None, None, Kind::Notify(notify));
}

/// Call it once the workers use all that was stored before the mail came.
pub fn receive_mail(fpc: &mut Fpc, env: &mut Env, now: Time, mail: Mail) {
    let Some(site) = &fpc.site else { return };
    match mail {
        Mail::Question {
            number,
            from,
            dpn,
            contexts,
            monitors,
        } if env.core.is_active() && dpn == site.dpn => {
            let view = fpc.view(env.core);
            let keys = || {
                contexts
                    .iter()
                    .filter_map(|&own| Some((own, view.state.key(own)?)))
            };
            let refusal = keys().find_map(|(serial, key)| {
                let Error { kind, path, cause } = view.why_inactive(key)?.clone();
                Some((serial, kind.into(), path, cause))
            });
            let usage = keys().filter_map(|(own, key)| Some((own, view.usage(key)?)));
            let readings = monitors.iter().filter_map(|&own| {
                let report = fpc.monitors.probe_for_other(env.view(fpc), now, own)?;
                Some((own, report.encode_to_vec().into()))
            });
            let (to, usage, readings) = (from, usage.collect(), readings.collect());
            fpc.peers.outbox.push(Mail::Answer {
                number,
                to,
                dpn,
                refusal,
                usage,
                readings,
            });
        }
        Mail::Answer {
            number,
            to,
            dpn,
            refusal,
            usage,
            readings,
        } if to == site.node => {
            let Some(inquiry) = fpc.peers.note_answer(number, &dpn) else {
                return;
            };
            match (&mut inquiry.purpose, refusal) {
                (Purpose::Gather(_), _) => fpc.fetched.keep(now, usage, readings),
                (Purpose::Confirm(own), Some((serial, kind, path, cause))) => {
                    let kind = ErrorType::try_from(kind).unwrap_or(ErrorType::Unsupported);
                    let cause = format!("at DPN '{dpn}', {cause}");
                    own.refuse(&dpn, Some(serial), Error { kind, path, cause });
                }
                (Purpose::Confirm(_), None) => {}
            }
            if inquiry.awaited.is_empty()
                && let Some(inquiry) = fpc.peers.close(number)
            {
                end_inquiry(fpc, now, inquiry);
            }
        }
        _ => {}
    }
}

/// Gives up on answers that are late, and undoes what other DPNs have refused.
pub fn expire_inquiries(fpc: &mut Fpc, env: &mut Env, now: Time) {
    while let Some(inquiry) = fpc.peers.pop_expired(now) {
        end_inquiry(fpc, now, inquiry);
    }
    undo_refused(fpc, env, now);
    fpc.fetched.expire(now);
}

fn end_inquiry(fpc: &mut Fpc, now: Time, inquiry: Inquiry) {
    match inquiry.purpose {
        Purpose::Gather(done) => done(),
        Purpose::Confirm(confirmation) => conclude(fpc, now, confirmation, &inquiry.awaited),
    }
}
