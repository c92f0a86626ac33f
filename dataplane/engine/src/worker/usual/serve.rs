//! The usual packet in its session.

use pipeline_spec::{Check, DropReason};

use super::write::{self, Exit, Outer};
use super::{Fate, Glance};
use crate::tables::directory::{Door, Kind, Lane};
use crate::tables::lane::Line;
use crate::tables::neighbors::NeighborKey;
use crate::tables::network::{Hop, Route};
use crate::tables::path::PathId;
use crate::tables::program::{Action, Program, Rule, Tunnel};
use crate::wire::ip::{self, Header, Upper, by_family};
use crate::wire::transport;
use crate::worker::Pass;
use crate::worker::session::choose;
use crate::{Packet, Ports};

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Gives packets their fates, up to the first that needs the general way, and counts them.
    #[inline(never)]
    pub(in crate::worker) fn serve_usual(
        &mut self,
        packets: &mut [P],
        glances: &mut [Glance],
        lines: &[Option<&'a Line>],
    ) -> usize {
        let mut count = 0;
        for ((packet, glance), line) in packets.iter_mut().zip(glances).zip(lines) {
            let fate = match (line, glance.is_usual) {
                (Some(line), true) => {
                    by_family!(glance.ip.v6, |H| self.serve_one::<H>(packet, glance, line))
                }
                (None, true) if glance.fate != Fate::Open => Some(glance.fate),
                _ => None,
            };
            let Some(fate) = fate else { break };
            glance.fate = fate;
            count += 1;
        }
        count
    }

    /// `line` is where the index's hint led, so it may not be the packet's.
    #[inline(always)]
    fn serve_one<H: Header>(
        &mut self,
        packet: &mut P,
        glance: &mut Glance,
        line: &'a Line,
    ) -> Option<Fate> {
        let program = line.program.load(self.view.guard)?;
        let (shape, door) = (&*program.shape, glance.door);
        if shape.door != door
            || usize::from(shape.owner) != self.state.id
            || line.status().list().is_some()
        {
            return None;
        }
        let (before, bytes) = packet.bytes_mut().split_at_mut_checked(glance.ip.start())?;
        let header = H::view(bytes).ok()?;
        let is_right = if door.has_id() {
            program.id == glance.id
        } else {
            program.owns::<H>(door.ue_address(header))
                && (door.is(Kind::Plain) || sender(before, glance)? == shape.from)
        };
        let rule = match (is_right, shape.filters) {
            (false, _) => return None,
            (true, false) => choose(program, header, None, glance.qfi, false).ok()?,
            (true, true) => choose_by_flow::<H>(program, bytes, glance)?,
        };
        let lane = Lane {
            position: glance.position,
            line,
            program,
        };
        let length = glance.ip.length();
        let (exit, outer) = match (rule.is_usual, &rule.action) {
            (true, Action::Tunnel(tunnel)) => {
                let (exit, outer) = self.way_into(tunnel, lane, rule, header, length)?;
                (exit, Some(outer))
            }
            (true, _) => (self.way_out(lane, header, length)?, None),
            (false, _) => return None,
        };
        if !self.admit_and_count(lane, rule, length) {
            return Some(Fate::Dropped(DropReason::OverRate));
        }
        if self.state.output.has_queues() {
            let class = outer.map_or(header.class(), |outer| outer.class);
            mark_for_queues(glance, line, rule, class);
        }
        H::view_mut(bytes).ok()?.decrement_ttl();
        let made = match outer {
            Some(outer) => {
                write::tunnelled::<H>(packet, glance.ip, exit, outer, self.next_packet_id())
            }
            None => write::plain::<H>(packet, glance.ip, exit),
        };
        Some(made.map_or(Fate::Dropped(DropReason::Oversized), |length| {
            glance.ip.length = length as u16;
            Fate::Sent(exit.interface.port)
        }))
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
        if outer_length > exit.interface.mtu.min(rule.mtu).min(path.mtu()).into() {
            return None;
        }
        let marked = |dscp: u8| dscp << 2 | header.class() & ip::ECN;
        let outer = Outer {
            path,
            format: &tunnel.format,
            id: lane.program.operand(tunnel.id),
            class: rule.marking.dscp.map_or(header.class(), marked),
            dont_fragment: header.must_stay_whole() && !self.view.tables.settings.fragment_outer,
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

    #[inline(never)]
    fn is_ue<H: Header>(&self, door: Door, address: u128) -> bool {
        self.view.find_by_address::<H>(door, 0, address).is_some()
    }

    /// Nothing else can stop the packet now, so it pays as it is checked.
    #[inline(always)]
    fn admit_and_count(&self, lane: Lane<'a>, rule: &Rule, length: usize) -> bool {
        let passed = match &*rule.meters {
            [meter] => {
                let word = self.word(lane, meter.place);
                let mut state = word.get();
                let passed = meter.bucket.admit(&mut state, self.ticks, length);
                word.set(state);
                passed
            }
            [] => true,
            _ => self.admit_by_all(lane, rule, length),
        };
        self.count(lane, rule, passed, length);
        passed
    }

    #[inline(never)]
    fn admit_by_all(&self, lane: Lane<'a>, rule: &Rule, length: usize) -> bool {
        let passed = rule.meters.iter().all(|meter| self.conforms(lane, meter));
        if passed {
            for meter in &rule.meters {
                self.charge(lane, meter, length);
            }
        }
        passed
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

#[inline(never)]
fn choose_by_flow<'a, H: Header>(
    program: &'a Program,
    bytes: &[u8],
    glance: &Glance,
) -> Option<&'a Rule> {
    let bytes = bytes.get(..glance.ip.length())?;
    let header = H::view(bytes).ok()?;
    let flow = transport::flow(header, &Upper::at(header.protocol(), H::LEN), bytes);
    choose(program, header, Some(&flow), glance.qfi, false).ok()
}
