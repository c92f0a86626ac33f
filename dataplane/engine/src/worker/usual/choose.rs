//! Whether a line is the usual packet's own, and which of its rules takes the packet.
//!
//! A line is where the index's hint led, so it may be any session's.

use pipeline_spec::Check;

use super::{Glance, rarely, require};
use crate::tables::directory::{Course, Kind};
use crate::tables::filter;
use crate::tables::record::{Rule, SessionRecord};
use crate::wire::ip::{Header, by_family};

/// For a rule set whose course is [`Course::IntoTunnel`].
#[inline(always)]
pub(super) fn to_ue<'a, H: Header>(
    record: &'a SessionRecord,
    worker: u8,
    frame: &[u8],
    glance: &Glance,
) -> Option<&'a Rule> {
    require(record.rule_set.seal == glance.ingress.sealed(worker, Course::IntoTunnel))?;
    require(record.owns::<H>(match H::V6 {
        true => glance.ingress.ue_address(glance.header::<H>(frame)?),
        false => glance.id.into(),
    }))?;
    record.rule_set.rules.first()
}

/// For a rule set whose course is [`Course::OutOfTunnel`].
#[inline(always)]
pub(super) fn from_ue<'a, H: Header>(
    record: &'a SessionRecord,
    worker: u8,
    frame: &[u8],
    glance: &Glance,
) -> Option<&'a Rule> {
    require(record.rule_set.seal == glance.ingress.sealed(worker, Course::OutOfTunnel))?;
    require(record.owns::<H>(glance.header::<H>(frame)?.source()))?;
    require(match glance.ingress.has_id() {
        true => record.id == glance.id,
        false => sender(frame, glance)? == record.rule_set.from,
    })?;
    record.rule_set.rules.first()
}

/// For any rule set.
#[inline(always)]
pub(super) fn any<'a, H: Header>(
    record: &'a SessionRecord,
    worker: u8,
    frame: &[u8],
    glance: &Glance,
) -> Option<&'a Rule> {
    let (rule_set, ingress) = (&*record.rule_set, glance.ingress);
    require(rule_set.seal.whatever_its_course() == ingress.sealed(worker, Course::Other))?;
    let header = glance.header::<H>(frame)?;
    require(if ingress.has_id() {
        record.id == glance.id
    } else {
        record.owns::<H>(ingress.ue_address(header))
            && (ingress.is(Kind::Plain) || sender(frame, glance)? == rule_set.from)
    })?;
    for rule in &rule_set.rules {
        let takes = (rule.is_open || rule.qfi.is_none() || rule.qfi == glance.qfi)
            && match rule.check {
                Check::Nothing => true,
                Check::Source => record.owns::<H>(header.source()),
                Check::Destination => record.owns::<H>(header.destination()),
            }
            && (rule.filters.is_empty()
                || filter::any_matches::<H>(&rule.filters, glance.user_packet(frame)?));
        if takes {
            return require(rule.is_usual).map(|()| rule);
        }
    }
    rarely();
    None
}

/// The outer source address of IP in IP.
#[inline(always)]
fn sender(frame: &[u8], glance: &Glance) -> Option<u128> {
    by_family!(glance.over_v6, |H| {
        let outer = frame.get(usize::from(glance.start).checked_sub(H::LEN)?..)?;
        H::view(outer).ok().map(H::source)
    })
}
