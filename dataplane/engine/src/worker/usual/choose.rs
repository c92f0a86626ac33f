//! Whether a line is the usual packet's own, and which of its rules takes the packet.
//!
//! A line is where the index's hint led, so it may be any session's.

use pipeline_spec::Check;

use super::{Glance, rarely, require};
use crate::tables::directory::{Course, Kind};
use crate::tables::filter;
use crate::tables::program::{Program, Rule};
use crate::wire::ip::{Header, by_family};

/// For a shape whose course is [`Course::IntoTunnel`].
#[inline(always)]
pub(super) fn to_ue<'a, H: Header>(
    program: &'a Program,
    worker: u8,
    frame: &[u8],
    glance: &Glance,
) -> Option<&'a Rule> {
    require(program.shape.seal == glance.door.sealed(worker, Course::IntoTunnel))?;
    require(program.owns::<H>(match H::V6 {
        true => glance.door.ue_address(glance.header::<H>(frame)?),
        false => glance.id.into(),
    }))?;
    program.shape.rules.first()
}

/// For a shape whose course is [`Course::OutOfTunnel`].
#[inline(always)]
pub(super) fn from_ue<'a, H: Header>(
    program: &'a Program,
    worker: u8,
    frame: &[u8],
    glance: &Glance,
) -> Option<&'a Rule> {
    require(program.shape.seal == glance.door.sealed(worker, Course::OutOfTunnel))?;
    require(program.owns::<H>(glance.header::<H>(frame)?.source()))?;
    require(match glance.door.has_id() {
        true => program.id == glance.id,
        false => sender(frame, glance)? == program.shape.from,
    })?;
    program.shape.rules.first()
}

/// For any shape.
#[inline(always)]
pub(super) fn any<'a, H: Header>(
    program: &'a Program,
    worker: u8,
    frame: &[u8],
    glance: &Glance,
) -> Option<&'a Rule> {
    let (shape, door) = (&*program.shape, glance.door);
    require(shape.seal.whatever_its_course() == door.sealed(worker, Course::Other))?;
    let header = glance.header::<H>(frame)?;
    require(if door.has_id() {
        program.id == glance.id
    } else {
        program.owns::<H>(door.ue_address(header))
            && (door.is(Kind::Plain) || sender(frame, glance)? == shape.from)
    })?;
    for rule in &shape.rules {
        let takes = (rule.is_open || rule.qfi.is_none() || rule.qfi == glance.qfi)
            && match rule.check {
                Check::Nothing => true,
                Check::Source => program.owns::<H>(header.source()),
                Check::Destination => program.owns::<H>(header.destination()),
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
