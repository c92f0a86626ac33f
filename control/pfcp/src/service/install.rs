//! Putting a session's rules in force, and taking them out, through the core's transaction.

use kedge_core::Rejection;
use kedge_core::slicing::{Arp, Guarantee};
use pipeline_spec::{self as spec, Ingress, MeterId, Node, Refusal, TunnelKey};

use super::Pfcp;
use crate::compile::Compiler;
use crate::counts::Count;
use crate::rules::{Pdr, Rules};
use crate::sessions::{Held, Session};
use crate::wire::fault::{Fault, Result, RuleKind};
use crate::{Plane, Seid, session_id};

/// PFCP carries no ARP: pre-emption is the control plane's and the radio's matter.
const NO_PREEMPTION: Arp = Arp {
    level: 15,
    may_preempt: false,
    vulnerable: false,
};

impl Pfcp {
    /// Replaces the session's rules in the data plane with `rules`, or changes nothing.
    pub(super) fn install(
        &mut self,
        plane: &mut Plane,
        session: &mut Session,
        rules: &mut Rules,
    ) -> Result<()> {
        let id = session_id(session.seid);
        let path = self.peers.associations[&session.peer].path;
        let compiler = Compiler::new(&self.settings, plane.core, path, rules)?;
        let (mut compiled, treated) = compiler.session(id, session.peer)?;
        let markers = compiler.end_markers(id, &session.rules);
        let mut held = Held {
            resources: compiler.networks.resources,
            treatments: Vec::new(),
        };
        rules.fars.iter_mut().for_each(|far| far.marks_end = false);
        compiled.drops_held = std::mem::take(&mut rules.drops_buffered);
        let forgotten = self.forgotten(plane, session, &compiled);

        let mut tx = plane.core.begin();
        for (position, treatment) in treated {
            compiled.rules[position].policy = Some(self.policies.stage(&mut tx, &treatment)?);
            held.treatments.push(treatment);
        }
        for old in forgotten.iter().filter_map(|&seid| self.sessions.get(seid)) {
            tx.remove_session(session_id(old.seid));
            (old.held.resources.iter()).for_each(|own| tx.release(own.clone()));
        }
        (session.held.resources.iter()).for_each(|own| tx.release(own.clone()));
        held.resources.iter().for_each(|own| tx.hold(own.clone()));
        markers.into_iter().for_each(|marker| tx.push(marker));
        let guarantees = guarantees(tx.node(), &compiled);
        tx.put_session(&self.tenant, id, compiled, guarantees);
        tx.keep_final_counts();
        tx.commit().map_err(|rejection| explain(rejection, rules))?;
        drop(tx);

        self.policies.hold(&held.treatments);
        (self.policies).release(&std::mem::replace(&mut session.held, held).treatments);
        for seid in forgotten {
            if let Some(old) = self.sessions.take(seid) {
                self.drop_lost(plane, *old);
            }
        }
        Ok(())
    }

    /// Installs a session's rules again, after a quota has run out or to drop what is buffered.
    pub(super) fn reinstall(&mut self, plane: &mut Plane, session: &mut Session) {
        let mut rules = session.rules.clone();
        // If the FAR for the lack of quota cannot be carried out, the packets are dropped.
        let installed = self.install(plane, session, &mut rules).or_else(|_| {
            rules.urrs.iter_mut().for_each(|urr| urr.quota_far = None);
            self.install(plane, session, &mut rules)
        });
        if let Err(fault) = installed {
            tracing::error!(
                "PFCP: session {:#x} outruns its quota: {fault}",
                session.seid
            );
        }
        plane.core.settle();
    }

    /// After a loss of contact, Open5GS associates again and goes on with its sessions, while
    /// free5GC associates again and has forgotten them. So the sessions stay, and one that the
    /// peer has not named since gives way when that peer uses its TEID or address anew.
    fn forgotten(&self, plane: &Plane, new: &Session, wanted: &spec::Session) -> Vec<Seid> {
        if new.generation == 0 {
            return Vec::new();
        }
        let pipeline = plane.core.pipeline();
        let of_prefixes = (wanted.prefixes.iter())
            .filter_map(|&prefix| pipeline.prefix_holder(wanted.instance, prefix));
        let of_tunnels = wanted.rules.iter().filter_map(|rule| match &rule.ingress {
            Ingress::Tunnel(tunnel, _) => pipeline.tunnel_holder(tunnel),
            _ => None,
        });
        let holders = (of_prefixes.chain(of_tunnels)).filter_map(|id| self.sessions.by_id(id));
        let forgotten =
            holders.filter(|old| old.peer == new.peer && old.generation != new.generation);
        let mut seids = Vec::from_iter(forgotten.map(|old| old.seid));
        seids.sort_unstable();
        seids.dedup();
        seids
    }

    /// Deletes sessions that their peer has lost, so that nobody is left to report to.
    pub(super) fn discard(&mut self, plane: &mut Plane, seids: &[Seid]) {
        let lost = Vec::from_iter(seids.iter().filter_map(|&seid| self.sessions.take(seid)));
        withdraw(plane, lost.iter().map(|session| &**session));
        (lost.into_iter()).for_each(|session| self.drop_lost(plane, *session));
    }

    fn drop_lost(&mut self, plane: &mut Plane, mut session: Session) {
        if !session.is_deleted() {
            self.counts.add(Count::SessionsDiscarded);
        }
        (self.counts).add_many(Count::ReportsLost, session.ledger.reports().len());
        self.peers.recall_usage(&session);
        self.retire(&mut session);
        session.store(plane);
    }

    /// Takes the rules from a session that the data plane no longer has.
    pub(super) fn retire(&mut self, session: &mut Session) {
        if !session.is_deleted() {
            self.peers.count_sessions(session.peer, -1);
        }
        session.rules = Rules::default();
        (self.policies).release(&std::mem::take(&mut session.held).treatments);
    }
}

/// Takes sessions out of the data plane. Their counters can be read until the next commit.
pub fn withdraw<'a>(plane: &mut Plane, sessions: impl IntoIterator<Item = &'a Session>) {
    let mut tx = plane.core.begin();
    for session in sessions.into_iter().filter(|own| !own.is_deleted()) {
        tx.remove_session(session_id(session.seid));
        (session.held.resources.iter()).for_each(|own| tx.release(own.clone()));
    }
    tx.keep_final_counts();
    if let Err(rejection) = tx.commit() {
        tracing::error!("PFCP: the data plane keeps a deleted session: {rejection:?}");
    }
}

/// The rates that the session's slice must reserve. PDRs that share a QER share its guarantee.
fn guarantees(node: &Node, session: &spec::Session) -> Vec<Guarantee> {
    let owner = |rule: &spec::Rule| match rule.guarantee.map(|meter| meter.id) {
        Some(MeterId::Session(meter)) => (meter.into(), NO_PREEMPTION),
        _ => (0, NO_PREEMPTION),
    };
    let mut guarantees = Guarantee::all(node, session, owner);
    guarantees.sort_by_key(|own| own.bearer);
    guarantees.dedup_by_key(|own| own.bearer);
    guarantees
}

/// Names the PDR that the data plane's refusal is about.
fn explain(rejection: Rejection, rules: &Rules) -> Fault {
    let refusal = match rejection {
        Rejection::Admission(error) => return Fault::full(error),
        Rejection::Refused(refusal, _) => refusal,
    };
    let is_it = |pdr: &&Pdr| match &refusal {
        Refusal::TunnelTaken { tunnel, .. } => {
            (pdr.tunnel.as_ref()).is_some_and(|own| tunnel.key == TunnelKey::Gtpu(own.teid))
        }
        Refusal::PrefixTaken { prefix, .. } => pdr.prefixes().any(|own| own == prefix),
        _ => false,
    };
    let first = rules.pdrs.iter().filter(is_it).min_by_key(|pdr| pdr.id);
    match first.or(rules.pdrs.first()) {
        Some(pdr) if !matches!(refusal, Refusal::Full { .. }) => {
            Fault::rule(refusal).in_rule(RuleKind::Pdr, pdr.id)
        }
        _ => Fault::full(refusal),
    }
}
