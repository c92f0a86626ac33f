//! The usual packet in its session.

use pipeline_spec::{Check, DropReason, PortId};

use super::write::{self, Exit, Outer};
use super::{Family, Fate, Glance, rarely, require};
use crate::tables::directory::{Door, Kind, Lane};
use crate::tables::filter;
use crate::tables::lane::Line;
use crate::tables::neighbors::NeighborKey;
use crate::tables::network::{Hop, Route};
use crate::tables::path::PathId;
use crate::tables::program::{Action, Meter, Program, Rule, Tunnel};
use crate::wire::ip::{Header, by_family};
use crate::worker::Pass;
use crate::{Packet, Ports};

/// What became of a run of packets.
#[derive(Clone, Copy, Default)]
pub(in crate::worker) struct Served {
    pub count: usize,
    /// Of the frames that were made.
    pub bytes: usize,
    /// A bit for each port that a frame is for, or all of them if some packet is for none.
    ports: u32,
}

impl Served {
    /// The port that every packet is for.
    #[inline]
    pub fn only_port(self) -> Option<PortId> {
        let port = || PortId(self.ports.trailing_zeros() as u8);
        self.ports.is_power_of_two().then(port)
    }

    #[inline(always)]
    fn note_frame(&mut self, glance: &mut Glance, exit: Exit<'_>, length: Option<usize>) {
        let Some(length) = length else {
            return self.note_drop(glance, DropReason::Oversized);
        };
        (glance.fate, glance.length) = (Fate::Sent(exit.interface.port), length as u16);
        self.bytes += length;
        self.ports |= 1 << exit.interface.port.0;
    }

    #[inline(always)]
    fn note_drop(&mut self, glance: &mut Glance, reason: DropReason) {
        rarely();
        (glance.fate, self.ports) = (Fate::Dropped(reason), u32::MAX);
    }
}

/// Gives packets their fates, up to the first that needs the general way, and counts them.
///
/// Like packets tend to come together, so each kind has a small loop that runs while they do.
#[inline]
pub(in crate::worker) fn serve<'a, P: Packet, Io: Ports<Packet = P>>(
    pass: &mut Pass<'a, P, Io>,
    packets: &mut [P],
    glances: &mut [Glance],
    lines: &[Option<&'a Line>],
) -> Served {
    let mut served = Served::default();
    while let at = served.count
        && let Some(&glance) = glances.get(at)
        && let Some(family) = glance.family
    {
        let mut run = |into_tunnels| {
            let run = by_family!(family == Family::V6, |H| match into_tunnels {
                true => run::<P, Io, H, true>,
                false => run::<P, Io, H, false>,
            });
            let (packets, glances) = (&mut packets[at..], &mut glances[at..]);
            run(pass, packets, glances, &lines[at..], &mut served);
            served.count > at
        };
        let is_plain = glance.door.is(Kind::Plain);
        if !run(is_plain) && !run(!is_plain) {
            break;
        }
    }
    served
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn run<'a, P: Packet, Io: Ports<Packet = P>, H: Header, const INTO_TUNNELS: bool>(
    pass: &mut Pass<'a, P, Io>,
    packets: &mut [P],
    glances: &mut [Glance],
    lines: &[Option<&'a Line>],
    served: &mut Served,
) {
    for ((packet, glance), line) in packets.iter_mut().zip(glances).zip(lines) {
        if glance.family != Some(if H::V6 { Family::V6 } else { Family::V4 }) {
            return;
        }
        let done = match line {
            Some(line) => pass.serve_one::<H, INTO_TUNNELS>(packet, glance, line, served),
            None => require(glance.fate != Fate::Open).map(|()| served.ports = u32::MAX),
        };
        if done.is_none() {
            return rarely();
        }
        served.count += 1;
    }
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// `line` is where the index's hint led, so it may not be the packet's.
    #[inline(always)]
    fn serve_one<H: Header, const INTO_TUNNELS: bool>(
        &mut self,
        packet: &mut P,
        glance: &mut Glance,
        line: &'a Line,
        served: &mut Served,
    ) -> Option<()> {
        let program = line.program.load(self.view.guard)?;
        let (shape, door) = (&*program.shape, glance.door);
        require(shape.door == door)?;
        require(usize::from(shape.owner) == self.state.id)?;
        require(line.status().list().is_none())?;
        let (start, length) = (usize::from(glance.start), usize::from(glance.length));
        let (before, bytes) = (packet.bytes_mut().get_mut(..start + length)?).split_at_mut(start);
        let header = H::view(bytes).ok()?;
        let is_right = if door.has_id() {
            program.id == glance.id
        } else {
            program.owns::<H>(door.ue_address(header))
                && (door.is(Kind::Plain) || sender(before, glance)? == shape.from)
        };
        require(is_right)?;
        let rule = choose(program, header, bytes, glance).filter(|rule| rule.is_usual)?;
        let lane = Lane {
            position: glance.position,
            line,
            program,
        };
        if INTO_TUNNELS {
            let Action::Tunnel(tunnel) = &rule.action else {
                return None;
            };
            let (exit, outer) = self.way_into(tunnel, lane, rule, header, length)?;
            if self.let_pass::<H>(lane, rule, bytes, outer.class, glance) {
                let id = self.next_packet_id();
                let made = write::tunnelled::<H>(packet, (start, length), exit, outer, id);
                served.note_frame(glance, exit, made);
                return Some(());
            }
        } else {
            require(matches!(rule.action, Action::Route(_)))?;
            let (exit, class) = (self.way_out(lane, header, length)?, header.class());
            if self.let_pass::<H>(lane, rule, bytes, class, glance) {
                let made = write::plain::<H>(packet, (start, length), exit);
                served.note_frame(glance, exit, made);
                return Some(());
            }
        }
        served.note_drop(glance, DropReason::OverRate);
        Some(())
    }

    /// Nothing but a meter can stop the user's `packet` now, so it pays as it is checked.
    #[inline(always)]
    fn let_pass<H: Header>(
        &self,
        lane: Lane<'a>,
        rule: &Rule,
        packet: &mut [u8],
        class: u8,
        glance: &mut Glance,
    ) -> bool {
        let passed = match &rule.home_bucket {
            Some(bucket) => lane.line.admit_and_count(bucket, self.ticks, packet.len()),
            None => {
                rarely();
                self.admit_and_count(lane, rule, packet.len())
            }
        };
        if passed {
            _ = H::view_mut(packet).map(H::decrement_ttl);
            if self.state.output.has_queues() {
                rarely();
                mark_for_queues(glance, lane.line, rule, class);
            }
        }
        passed
    }

    #[inline(always)]
    fn way_into<H: Header>(
        &self,
        tunnel: &'a Tunnel,
        lane: Lane<'a>,
        rule: &Rule,
        header: &H,
        length: usize,
    ) -> Option<(Exit<'a>, Outer<'a>)> {
        let path = self.view.path(PathId(lane.program.operand(tunnel.path)))?;
        let exit = self.exit(&path.only_hop)?;
        let outer_length = length + path.header_length() + usize::from(tunnel.header_length);
        require(outer_length <= exit.interface.mtu.into())?;
        require(outer_length <= rule.mtu.into())?;
        require(outer_length <= path.mtu().into())?;
        let outer = Outer {
            path,
            format: &tunnel.format,
            id: lane.program.operand(tunnel.id),
            class: header.class() & tunnel.class_bits[0] | tunnel.class_bits[1],
            dont_fragment: header.must_stay_whole() & !self.view.tables.settings.fragment_outer,
        };
        Some((exit, outer))
    }

    #[inline(always)]
    fn way_out<H: Header>(&self, lane: Lane<'a>, header: &H, length: usize) -> Option<Exit<'a>> {
        let (instance, destination) = (lane.program.shape.instance, header.destination());
        let Route::Via { hops, .. } = self.view.network.route(instance, H::V6, destination)? else {
            return None;
        };
        let [hop] = &hops[..] else { return None };
        let exit = match hop.neighbor {
            Some(_) => self.exit(hop)?,
            None => self.exit_on_link::<H>(hop, destination)?,
        };
        let to_ue = Door::plain(instance, Check::Destination);
        let near = self
            .view
            .tables
            .directory
            .lengths(to_ue.group(H::V6, destination));
        let is_for_ue = near.longest().is_some() && self.is_ue::<H>(to_ue, destination);
        (length <= exit.interface.mtu.into() && !is_for_ue).then_some(exit)
    }

    #[inline(always)]
    fn exit(&self, hop: &Hop) -> Option<Exit<'a>> {
        let interfaces = &self.view.tables.links.interfaces;
        Some(Exit {
            to: hop.neighbor.as_ref()?.trusted_word()?,
            interface: interfaces.get(usize::from(hop.interface.0))?,
        })
    }

    #[cold]
    #[inline(never)]
    fn exit_on_link<H: Header>(&self, hop: &Hop, destination: u128) -> Option<Exit<'a>> {
        let tables = self.view.tables;
        let key = NeighborKey {
            interface: hop.interface,
            address: H::address(destination),
        };
        Some(Exit {
            to: tables
                .neighbors
                .find(self.view.guard, key)?
                .trusted_word()?,
            interface: tables.links.interface(hop.interface),
        })
    }

    #[cold]
    #[inline(never)]
    fn is_ue<H: Header>(&self, door: Door, address: u128) -> bool {
        self.view.find_by_address::<H>(door, 0, address).is_some()
    }

    /// For a rule whose meters and counters may lie anywhere.
    #[inline(always)]
    fn admit_and_count(&self, lane: Lane<'a>, rule: &Rule, length: usize) -> bool {
        let passed = match &*rule.meters {
            [] => true,
            [only] => self.admit_by(lane, [only], length),
            [first, second] => self.admit_by(lane, [first, second], length),
            all if all.iter().all(|meter| self.conforms(lane, meter)) => {
                all.iter()
                    .for_each(|meter| self.charge(lane, meter, length));
                true
            }
            _ => false,
        };
        self.count(lane, rule, passed, length);
        passed
    }

    #[inline(always)]
    fn admit_by<const N: usize>(&self, lane: Lane<'a>, meters: [&Meter; N], length: usize) -> bool {
        let mut charged = [(&lane.line.words[0], 0); N];
        for (meter, (word, state)) in meters.into_iter().zip(&mut charged) {
            *word = self.word(lane, meter.place);
            *state = word.get();
            if !meter.bucket.admit(state, self.ticks, length) {
                return false;
            }
        }
        charged
            .into_iter()
            .for_each(|(word, state)| word.set(state));
        true
    }
}

/// The outer source address of IP in IP, whose outer header ends `before`.
#[inline(always)]
fn sender(before: &[u8], glance: &Glance) -> Option<u128> {
    by_family!(glance.over_v6, |H| {
        let outer = before.get(before.len().checked_sub(H::LEN)?..)?;
        H::view(outer).ok().map(H::source)
    })
}

#[inline(always)]
fn mark_for_queues(glance: &mut Glance, line: &Line, rule: &Rule, class: u8) {
    (glance.class, glance.qci) = (class, rule.marking.qci.unwrap_or(0));
    glance.slice = rule.marking.slice.unwrap_or(glance.slice);
    line.set_status(line.status().feeding(glance.slice));
}

/// The first rule that takes the user's `packet`.
#[inline(always)]
fn choose<'a, H: Header>(
    program: &'a Program,
    header: &H,
    packet: &[u8],
    glance: &Glance,
) -> Option<&'a Rule> {
    for rule in &program.shape.rules {
        let address_fits = rule.check == Check::Nothing
            || program.owns::<H>(match rule.check {
                Check::Source => header.source(),
                _ => header.destination(),
            });
        if address_fits && rule.is_open {
            return Some(rule);
        }
        rarely();
        if address_fits
            && (rule.qfi.is_none() || rule.qfi == glance.qfi)
            && (rule.filters.is_empty() || filter::any_matches::<H>(&rule.filters, packet))
        {
            return Some(rule);
        }
    }
    None
}
