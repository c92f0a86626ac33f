//! What a session's rule cannot say by itself: copies into other tunnels, and a DSCP on plain IP.
//! Each is a rule table that sessions share. A copy goes to a session made for it, whose only rule
//! is that tunnel.

use std::net::Ipv6Addr;

use foldhash::HashMap;
use pipeline_spec::{
    Action, Change, Ingress, InstanceId, Match, Policy, RemoteTunnel, Rule, RuleId, Session,
    SessionId, Step, SubscriberId, Table, TableId, TableRule, limits as plane,
};

use super::fault::{Fault, Result};
use super::{Plane, limits, session_id};

/// Below the tables of the interfaces, and above those of FPC's policies.
const FIRST_TABLE: usize = plane::TABLES - plane::INTERFACES - limits::TREATMENTS;
/// The sessions for copies have addresses that no packet has (RFC 6666), in the instance that is
/// given out last.
const DISCARD: u128 = 0x0100 << 112;
const INSTANCE: InstanceId = InstanceId(plane::INSTANCES as u16 - 1);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Treatment {
    pub dscp: Option<u8>,
    /// Each with the DSCP of its outer header.
    pub copies: Vec<(RemoteTunnel, Option<u8>)>,
}

#[derive(Default)]
pub struct Treatments {
    /// The number of each, and how many rules have it.
    known: HashMap<Treatment, (usize, usize)>,
    free: Vec<usize>,
}

fn table(number: usize) -> TableId {
    TableId((FIRST_TABLE + number) as u32)
}

/// These are below every SEID.
fn copy_sessions(number: usize) -> impl Iterator<Item = SessionId> {
    (number * limits::COPIES..).map(|own| session_id(own as u64))
}

impl Treatments {
    pub fn acquire(&mut self, plane: &mut Plane, treatment: &Treatment) -> Result<Policy> {
        let number = match self.known.get_mut(treatment) {
            Some((number, users)) => {
                *users += 1;
                *number
            }
            None => self.create(plane, treatment)?,
        };
        Ok(Policy {
            table: table(number),
            meters: Vec::new(),
        })
    }

    fn create(&mut self, plane: &mut Plane, treatment: &Treatment) -> Result<usize> {
        let number = self.free.last().copied().unwrap_or(self.known.len());
        if number >= limits::TREATMENTS {
            let limit = limits::TREATMENTS;
            return Err(Fault::full(format!(
                "the limit of {limit} sets of copies is reached"
            )));
        }
        let (mut changes, mut steps) = (Vec::new(), Vec::new());
        for ((tunnel, dscp), id) in treatment.copies.iter().zip(copy_sessions(number)) {
            let mut rule = Rule::new(RuleId(0), Ingress::ToUe, Action::Tunnel(tunnel.clone()));
            (rule.relay, rule.marking.dscp) = (true, *dscp);
            let address = Ipv6Addr::from_bits(DISCARD | u128::from(id.0));
            let session = Session {
                subscriber: SubscriberId(id.0),
                instance: INSTANCE,
                prefixes: vec![std::net::IpAddr::V6(address).into()],
                rules: vec![rule],
                ..Session::default()
            };
            changes.push(Change::PutSession(id, session));
            steps.push(Step::Copy(id));
        }
        steps.extend(treatment.dscp.map(Step::SetDscp));
        let rules = vec![TableRule {
            key: 0,
            order: 0,
            matches: vec![Match::default()],
            steps,
        }];
        changes.push(Change::PutTable(table(number), Table { rules }));
        plane.pipeline.commit(changes).map_err(Fault::full)?;
        self.free.pop();
        self.known.insert(treatment.clone(), (number, 1));
        Ok(number)
    }

    pub fn release(&mut self, plane: &mut Plane, treatment: &Treatment) {
        let Some((number, users)) = self.known.get_mut(treatment) else {
            return;
        };
        *users -= 1;
        if let (number, 0) = (*number, *users) {
            self.known.remove(treatment);
            self.free.push(number);
            let sessions = copy_sessions(number).take(treatment.copies.len());
            let changes = sessions.map(Change::RemoveSession);
            // No packet may still be on its way through a rule that names the table.
            plane.pipeline.settle();
            let changes = changes.chain([Change::RemoveTable(table(number))]);
            if let Err(refusal) = plane.pipeline.commit(changes.collect()) {
                tracing::error!("PFCP: the data plane keeps an unused table: {refusal}");
            }
        }
    }
}
