//! What a session's rule cannot say by itself: copies into other tunnels, and a DSCP on plain IP.
//! Each is a rule table that sessions share.

use foldhash::HashMap;
use kedge_core::{Core, Transaction};
use pipeline_spec::{
    Change, Match, Policy, RemoteTunnel, Step, Table, TableId, TableRule, limits as plane,
};

use super::limits;
use crate::wire::fault::{Fault, Result};

/// These tables are below those of the interfaces, and above those of FPC's policies.
const FIRST_TABLE: usize = plane::TABLES - plane::INTERFACES - limits::TREATMENTS;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Treatment {
    pub dscp: Option<u8>,
    /// The tunnels that get a copy, each with the DSCP of its outer header.
    pub copies: Vec<(RemoteTunnel, Option<u8>)>,
}

#[derive(Default)]
pub struct Policies {
    /// The number of each treatment, and how many rules have it.
    known: HashMap<Treatment, (usize, usize)>,
    free: Vec<usize>,
    /// Whether some may have no rule.
    has_unused: bool,
}

fn table(number: usize) -> TableId {
    TableId((FIRST_TABLE + number) as u32)
}

impl Policies {
    /// The policy for a rule of the transaction. Its table is staged too, unless it is in use.
    pub fn stage(&mut self, tx: &mut Transaction, treatment: &Treatment) -> Result<Policy> {
        if !self.known.contains_key(treatment) {
            let (number, limit) = (
                self.free.pop().unwrap_or(self.known.len()),
                limits::TREATMENTS,
            );
            if number >= limit {
                let why = format!("the limit of {limit} sets of copies is reached");
                return Err(Fault::full(why));
            }
            self.known.insert(treatment.clone(), (number, 0));
            self.has_unused = true;
        }
        let (number, users) = self.known[treatment];
        if users == 0 {
            let copies = treatment.copies.iter().cloned();
            let mut steps =
                Vec::from_iter(copies.map(|(tunnel, dscp)| Step::Mirror { tunnel, dscp }));
            steps.extend(treatment.dscp.map(Step::SetDscp));
            let rules = vec![TableRule {
                key: 0,
                order: 0,
                matches: vec![Match::default()],
                steps,
            }];
            tx.push(Change::PutTable(table(number), Table { rules }));
        }
        Ok(Policy {
            table: table(number),
            meters: Vec::new(),
        })
    }

    /// Counts the rules of a transaction that has committed.
    pub fn hold(&mut self, treatments: &[Treatment]) {
        for treatment in treatments {
            (self.known.get_mut(treatment).into_iter()).for_each(|(_, users)| *users += 1);
        }
    }

    pub fn release(&mut self, treatments: &[Treatment]) {
        for treatment in treatments {
            if let Some((_, users)) = self.known.get_mut(treatment) {
                *users -= 1;
                self.has_unused |= *users == 0;
            }
        }
    }

    pub fn remove_unused(&mut self, core: &mut Core) {
        if !std::mem::take(&mut self.has_unused) {
            return;
        }
        // No packet may still be on its way through a rule that names one of the tables.
        core.settle();
        let mut tx = core.begin();
        for (_, (number, _)) in self.known.extract_if(|_, (_, users)| *users == 0) {
            tx.push(Change::RemoveTable(table(number)));
            self.free.push(number);
        }
        if let Err(rejection) = tx.commit() {
            tracing::error!("PFCP: the data plane keeps an unused table: {rejection:?}");
        }
    }
}
