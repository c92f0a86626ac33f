//! Putting a session's rules in force.

use kedge_core::slicing::{Arp, Guarantee};
use pipeline_spec::{self as spec, Change, Ingress, MeterId, Refusal, SessionId, TunnelKey};

use super::compile::Compiler;
use super::fault::{Fault, Result, RuleKind};
use super::networks::Use;
use super::rules::{Pdr, Rules};
use super::sessions::Session;
use super::treatments::Treatment;
use super::{OWN, Pfcp, Plane, Seid, session_id};

/// PFCP carries no ARP: pre-emption is the control plane's and the radio's matter.
const NO_PREEMPTION: Arp = Arp {
    level: 15,
    may_preempt: false,
    vulnerable: false,
};

/// What a session keeps from being removed.
#[derive(Default)]
pub struct Held {
    pub uses: Vec<Use>,
    pub treatments: Vec<Treatment>,
    /// It has an address from a pool.
    pub addresses: bool,
}

impl Pfcp {
    /// Replaces the session's rules in the data plane, or changes nothing. The caller then reads
    /// the old rules' counters, and only after that [lets go](Self::let_go) of what they held.
    pub(super) fn install(
        &mut self,
        plane: &mut Plane,
        seid: Seid,
        session: &Session,
        rules: &mut Rules,
    ) -> Result<Held> {
        let id = session_id(seid);
        let path = self.associations[&session.peer].path;
        let compiler = Compiler::new(&self.settings, plane, path, rules)?;
        let (mut compiled, treated) = compiler.session(id, session.peer)?;
        let mut changes = compiler.end_markers(id, &session.rules);
        let Compiler { networks, .. } = compiler;
        let mut held = Held {
            uses: networks.uses,
            treatments: Vec::new(),
            addresses: (compiled.prefixes.iter()).any(|own| {
                self.settings
                    .pools
                    .iter()
                    .any(|pool| pool.prefix.contains(own))
            }),
        };
        self.uses.add(&held.uses);
        rules.fars.iter_mut().for_each(|far| far.marks_end = false);
        compiled.drops_held = std::mem::take(&mut rules.drops_buffered);

        let commit = || {
            for (position, treatment) in treated {
                compiled.rules[position].policy = Some(self.treatments.acquire(plane, &treatment)?);
                held.treatments.push(treatment);
            }
            self.evict_forgotten(plane, seid, session, &compiled);
            admit(plane, id, &compiled)?;
            changes.push(Change::PutSession(id, compiled));
            let committed = plane.pipeline.commit(changes);
            committed.map_err(|refusal| explain(&refusal, rules))
        };
        if let Err(fault) = commit() {
            plane.ledger.roll_back();
            self.let_go(plane, held);
            return Err(fault);
        }
        plane.ledger.commit();
        Ok(held)
    }

    pub(super) fn let_go(&mut self, plane: &mut Plane, held: Held) {
        self.uses.remove(&held.uses);
        for treatment in &held.treatments {
            self.treatments.release(plane, treatment);
        }
        if held.addresses {
            self.cursors.note_free_address();
        }
    }

    /// After a loss of contact, Open5GS associates again and goes on with its sessions, while
    /// free5GC associates again and has forgotten them. So the sessions stay, and one that the
    /// peer has not named since gives way when that peer uses its TEID or address anew.
    fn evict_forgotten(
        &mut self,
        plane: &mut Plane,
        seid: Seid,
        new: &Session,
        wanted: &spec::Session,
    ) {
        if new.generation == 0 {
            return;
        }
        let pipeline = &*plane.pipeline;
        let of_prefixes = (wanted.prefixes.iter())
            .filter_map(|&prefix| pipeline.prefix_holder(wanted.instance, prefix));
        let of_tunnels = wanted.rules.iter().filter_map(|rule| match &rule.ingress {
            Ingress::Tunnel(tunnel, _) => pipeline.tunnel_holder(tunnel),
            _ => None,
        });
        let holders = of_prefixes.chain(of_tunnels).map(|holder| holder.0 ^ OWN);
        let mut holders: Vec<_> = holders.filter(|&holder| holder != seid).collect();
        holders.sort_unstable();
        holders.dedup();
        let is_forgotten = |holder| {
            let old = self.sessions.get(holder);
            old.is_some_and(|old| old.peer == new.peer && old.generation != new.generation)
        };
        if !holders.is_empty() && holders.iter().all(is_forgotten) {
            self.discard(plane, &holders);
        }
    }
}

/// Reserves the session's guaranteed rates in its slice.
fn admit(plane: &mut Plane, id: SessionId, session: &spec::Session) -> Result<()> {
    let owner = |rule: &spec::Rule| match rule.guarantee.map(|meter| meter.id) {
        Some(MeterId::Session(meter)) => (meter.into(), NO_PREEMPTION),
        _ => (0, NO_PREEMPTION),
    };
    // PDRs that share a QER share its guarantee.
    let mut guarantees = Guarantee::all(plane.node, session, owner);
    guarantees.sort_by_key(|own| own.bearer);
    guarantees.dedup_by_key(|own| own.bearer);
    let slices = &plane.compiled.slices;
    plane.ledger.book(slices, id, guarantees);
    let admitted = plane.ledger.admit(plane.node, slices, |_, _| false);
    admitted.map(drop).map_err(|(_, error)| Fault::full(error))
}

/// Names the PDR that the data plane's refusal is about.
fn explain(refusal: &Refusal, rules: &Rules) -> Fault {
    let is_it = |pdr: &&Pdr| match refusal {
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
