//! How a request changes a session's rules (TS 29.244 §7.5.2, §7.5.4).

use super::{Pdr, Rule, Rules, Urr, asks, find, sdf};
use crate::limits;
use crate::wire::fault::{Cause, Fault, Result, RuleKind, at_most};
use crate::wire::{Group, IeType};

impl Rules {
    /// The rules after a request, and the URRs that it removes.
    pub fn edited(&self, request: Group) -> Result<(Self, Vec<Urr>)> {
        let mut new = self.clone();
        new.read_session(request)?;
        edit(&mut new.pdrs, request)?;
        edit(&mut new.fars, request)?;
        let removed_qers = edit(&mut new.qers, request)?;
        let removed_urrs = edit(&mut new.urrs, request)?;
        edit(&mut new.bars, request)?;
        new.pdrs
            .sort_by_key(|pdr| pdr.precedence.unwrap_or(u32::MAX));
        sdf::resolve(&mut new.pdrs, &self.pdrs)?;
        // A control plane need not update the PDRs of a QER or URR that it removes.
        for pdr in &mut new.pdrs {
            unlink(&mut pdr.qers, &removed_qers, &new.qers);
            unlink(&mut pdr.urrs, &removed_urrs, &new.urrs);
        }
        let mut next_slot = || {
            new.last_slot = new.last_slot % (u32::MAX >> 2) + 1;
            new.last_slot
        };
        for qer in new.qers.iter_mut().filter(|qer| qer.slot == 0) {
            qer.slot = next_slot();
        }
        for urr in new.urrs.iter_mut().filter(|urr| urr.is_new()) {
            urr.count.books.serial = next_slot();
        }
        new.find_twins();
        new.check_links()?;
        Ok((new, removed_urrs))
    }

    /// free5GC cannot decode a message that has a Usage Information IE. It asks for the volumes
    /// before and after QoS enforcement with two URRs that differ only in MBQE, and such a pair
    /// gets one report from each.
    pub fn find_twins(&mut self) {
        for at in 0..self.urrs.len() {
            let own = &self.urrs[at];
            let is_twin = |other: &Urr| {
                let has_both =
                    |pdr: &Pdr| pdr.urrs.contains(&own.id) && pdr.urrs.contains(&other.id);
                !other.is_before_qos
                    && (other.triggers, other.counts_packets) == (own.triggers, true)
                    && self.pdrs.iter().any(has_both)
            };
            let is_paired = own.is_before_qos && own.counts_packets && own.asks(asks::PERIOD);
            let has_twin = is_paired && self.urrs.iter().any(is_twin);
            self.urrs[at].count.books.has_twin |= has_twin;
        }
    }

    fn read_session(&mut self, request: Group) -> Result<()> {
        for mut field in request.fields() {
            match field.kind {
                IeType::UserPlaneInactivityTimer => self.inactivity = field.timer()?,
                IeType::ApnDnn => self.dnn = Some(field.name()?),
                IeType::PdnType => self.is_not_ip = matches!(field.u8()? & 7, 4 | 5),
                IeType::Snssai => {
                    let sst = field.u8()?;
                    // TS 23.003 §28.4.2: all ones is no SD.
                    let sd = field.number(3).ok().filter(|&sd| sd != 0xff_ffff);
                    self.snssai = Some((sst, sd.map(|sd| sd as u32)));
                }
                kind @ (IeType::CreateTrafficEndpoint
                | IeType::CreateMar
                | IeType::CreateSrr
                | IeType::CreateBridgeInfoForTsc
                | IeType::ProvideAtsssControlInformation
                | IeType::L2tpTunnelInformation
                | IeType::MbsSessionN4mbControlInformation
                | IeType::MbsSessionN4ControlInformation) => {
                    let cause = Cause::ServiceNotSupported;
                    return Err(Fault::of_ie(cause, kind, "is not supported"));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn check_links(&self) -> Result<()> {
        fn exist<R: Rule>(rules: &[R], ids: &[u32]) -> Result<()> {
            let missing = ids.iter().find(|&&id| find(rules, id).is_none());
            missing.map_or(Ok(()), |id| {
                let kind = format!("{:?}", R::KIND).to_uppercase();
                Err(Fault::rule(format_args!("{kind} {id} does not exist")))
            })
        }
        for pdr in &self.pdrs {
            (exist(&self.fars, pdr.far.as_slice()))
                .and_then(|()| exist(&self.qers, &pdr.qers))
                .and_then(|()| exist(&self.urrs, &pdr.urrs))
                .map_err(|fault| fault.in_rule(RuleKind::Pdr, pdr.id))?;
        }
        self.urrs.iter().try_for_each(|urr| {
            let exists = exist(&self.fars, urr.quota_far.as_slice());
            exists.map_err(|fault| fault.in_rule(RuleKind::Urr, urr.id))
        })
    }
}

fn unlink<R: Rule>(ids: &mut Vec<u32>, removed: &[R], left: &[R]) {
    ids.retain(|&id| find(removed, id).is_none() || find(left, id).is_some());
}

/// Removes, creates and updates, in that order. Gives what was removed.
fn edit<R: Rule>(rules: &mut Vec<R>, request: Group) -> Result<Vec<R>> {
    let [create, update, remove] = R::EDITS;
    let (mut removed, mut created) = (Vec::new(), Vec::new());
    let edits = [remove, create, update].into_iter();
    for field in edits.flat_map(|kind| request.all(kind)) {
        let group = field.group()?;
        let id = group.need(R::ID.0)?.number(R::ID.1)? as u32;
        let position = rules.iter().position(|rule| rule.id() == id);
        let done = match position {
            None if field.kind == create => {
                created.push(field.rest);
                add(rules, id, group)
            }
            // A rule that several PDRs share may be listed once for each.
            Some(_) if field.kind == create && created.contains(&field.rest) => Ok(()),
            Some(_) if field.kind == create => Err(Fault::rule("it exists already")),
            Some(at) if field.kind == update => rules[at].update(id, group),
            Some(at) => {
                removed.push(rules.remove(at));
                Ok(())
            }
            None if field.kind == remove && find(&removed, id).is_some() => Ok(()),
            None => Err(Fault::rule("it does not exist")),
        };
        done.map_err(|fault| fault.in_rule(R::KIND, id))?;
    }
    rules.shrink_to_fit();
    Ok(removed)
}

fn add<R: Rule>(rules: &mut Vec<R>, id: u32, group: Group) -> Result<()> {
    at_most(rules.len() + 1, limits::RULES, "rules of a kind")?;
    for &kind in R::MANDATORY {
        group.need(kind)?.u8()?;
    }
    let mut rule = R::default();
    rule.update(id, group)?;
    rules.push(rule);
    Ok(())
}
