//! Who is in the cluster, and telling clients of a new DPN (the feature `fpc-auto-binding`).

use kedge_core::cluster::Member;
use kedge_model::proto::notification::Kind;
use kedge_model::proto::{AccessType, DataPlaneRole, MobilityProfile, MonitorNotify};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use pipeline_spec::{Role, Time};

use crate::Agent;

/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

impl Agent {
    pub fn set_roster(&mut self, now: Time, roster: Vec<Member>) {
        let Some(site) = self.remote.as_mut().map(|remote| &mut remote.site) else {
            return;
        };
        let is_joining = std::mem::replace(&mut site.roster, roster).is_empty();
        let mut sharers = site.roster.iter().filter(|own| own.dpn == site.dpn);
        // Notifications reach every node's streams, so only the newcomer speaks.
        if is_joining && sharers.all(|own| own.node == site.node) {
            let uri = format!("kedge:dpn:{}", utf8_percent_encode(&site.dpn, ESCAPED));
            self.offer_as_candidate(now, uri);
        }
    }

    fn offer_as_candidate(&mut self, now: Time, uri: String) {
        let (notification_id, timestamp) = self.next_notification(now);
        let role = match self.core.node.role {
            Role::Anchor => DataPlaneRole::Anchor,
            Role::Access => DataPlaneRole::Access,
        };
        let notify = MonitorNotify {
            notification_id,
            timestamp,
            node_id: Some(uri),
            access_types: vec![AccessType::Threegpp.into(), AccessType::Pmip.into()],
            mobility_profiles: vec![
                MobilityProfile::Threegpp.into(),
                MobilityProfile::Pmip.into(),
            ],
            forwarding_plane_roles: vec![role.into()],
            ..MonitorNotify::default()
        };
        self.notify(None, None, Kind::Notify(notify));
    }
}
