//! A control plane that keeps its sessions changing, and adds up their usage reports.

use std::collections::BTreeMap;

use fastrand::Rng;
use kedge_pfcp::Datagram;

use super::messages::*;

const SYSTEM_FAILURE: u8 = 77;
const SESSIONS_AT_ONCE: usize = 6;

#[derive(Default)]
pub struct Session {
    /// `None` until it is established.
    pub seid: Option<u64>,
    pub is_deleted: bool,
    /// Whether the deletion response announced no further reports, so that none is taken.
    is_forgotten: bool,
    downlink_pdr: u16,
    /// The request that has no response yet, and the downlink PDR that it leaves the session with.
    open: Option<(Datagram, u16)>,
    /// The volumes by UR-SEQN.
    pub reports: BTreeMap<u64, u64>,
}

#[derive(Default)]
pub struct Smf {
    /// Session N has the address 100.64.0.N and the TEID N.
    pub sessions: BTreeMap<u8, Session>,
    last_sequence: u32,
    /// Whether it avoids the two losses that docs/clustering.md names for a lost lease. It then
    /// deletes no session, and repeats a request that failed as if no response had come.
    pub is_cautious: bool,
}

impl Smf {
    pub fn is_done(&self) -> bool {
        self.sessions.values().all(|own| own.is_deleted)
    }

    /// Its new and repeated requests. It deletes a session once in `lifetime` calls.
    pub fn requests(&mut self, rng: &mut Rng, lifetime: u32) -> Vec<Datagram> {
        let live = self.sessions.values().filter(|own| !own.is_deleted).count();
        if live < SESSIONS_AT_ONCE && self.sessions.len() < 200 && lifetime > 1 {
            (self.sessions).insert(self.sessions.len() as u8 + 1, Session::default());
        }
        let mut requests = Vec::new();
        for (&n, session) in self.sessions.iter_mut().filter(|(_, own)| !own.is_deleted) {
            if let Some((request, _)) = &session.open {
                requests.extend((rng.u8(..10) == 0).then(|| request.clone()));
                continue;
            }
            let old = session.downlink_pdr;
            let (kind, ies, downlink_pdr) = match (session.seid, rng.u8(..40)) {
                (None, _) => (
                    ESTABLISH,
                    establishment(n, &fteid(n.into()), &address(n)),
                    2,
                ),
                _ if rng.u32(..lifetime) == 0 => (DELETE, Vec::new(), old),
                (_, 0) => (MODIFY, ie(77, &[&id(81, 1)]), old),
                (_, 1) => {
                    let removal = ie(15, &[&ie(56, &[&old.to_be_bytes()])]);
                    (
                        MODIFY,
                        [removal, pdr(old + 1, 1, &address(n))].concat(),
                        old + 1,
                    )
                }
                _ => continue,
            };
            self.last_sequence += 1;
            let request = message(kind, session.seid.unwrap_or(0), self.last_sequence, &ies);
            session.open = Some((request.clone(), downlink_pdr));
            requests.push(request);
        }
        requests.retain(|own| !self.is_cautious || Received::new(own).kind != DELETE);
        requests
    }

    /// Gives its response, if the message is a request.
    pub fn receive(&mut self, rng: &mut Rng, datagram: &Datagram) -> Option<Datagram> {
        let received = Received::new(datagram);
        let respond = |ies: &[u8]| Some(message(received.kind + 1, 0, received.sequence, ies));
        if received.kind == 1 {
            return respond(&identity());
        }
        if received.kind == REPORT {
            let cause = match self.sessions.get_mut(&(received.seid as u8)).unwrap() {
                session if session.is_forgotten => 65,
                _ if rng.u8(..30) == 0 => SYSTEM_FAILURE,
                session => {
                    session.add(&received);
                    1
                }
            };
            return respond(&ie(19, &[&[cause]]));
        }
        let is_open =
            |(own, _): &mut (Datagram, u16)| Received::new(own).sequence == received.sequence;
        if received.cause() == SYSTEM_FAILURE && self.is_cautious {
            return None;
        }
        let mut sessions = self.sessions.values_mut();
        let ((_, downlink_pdr), session) =
            sessions.find_map(|own| Some((own.open.take_if(is_open)?, own)))?;
        if received.cause() != SYSTEM_FAILURE {
            assert_eq!(received.cause(), 1, "for message {}", received.kind);
            session.add(&received);
            session.seid.get_or_insert_with(|| received.nodes_seid());
            (session.downlink_pdr, session.is_deleted) =
                (downlink_pdr, received.kind == DELETE + 1);
            session.is_forgotten = session.is_deleted && values(&received.ies, 126).is_empty();
        }
        None
    }
}

impl Session {
    /// A report that comes again must be the same.
    fn add(&mut self, message: &Received) {
        for (sequence, volume) in message.usage() {
            assert_eq!(*self.reports.entry(sequence).or_insert(volume), volume);
        }
    }
}
