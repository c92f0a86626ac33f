//! The usual packet in its session.

use pipeline_spec::{Check, Mac, PortId};

use super::write::{self, Outer};
use crate::job::Item;
use crate::tables::directory::{Door, Kind, Lane};
use crate::tables::links::Interface;
use crate::tables::neighbors::NeighborKey;
use crate::tables::network::{Hop, Route};
use crate::tables::path::PathId;
use crate::tables::program::{Action, Rule, Tunnel};
use crate::wire::ip::{self, Header, Upper};
use crate::wire::transport;
use crate::worker::Pass;
use crate::worker::lookup::sender;
use crate::worker::session::choose;
use crate::{Packet, Ports};

#[derive(Clone, Copy)]
pub(in crate::worker) enum Served {
    Sent(PortId),
    OverRate,
    NoRoom,
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// Whether any packet can be served this way under the present settings and slices.
    #[inline]
    pub(in crate::worker) fn serves_usual(&self) -> bool {
        !(self.view.slices.policing
            || self.view.slices.stamping
            || self.view.tables.settings.flow_source_port)
    }

    /// `lane` is where the index's hint led, so it may not be the packet's.
    #[inline(always)]
    pub(in crate::worker) fn serve_usual<H: Header>(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        lane: Lane<'a>,
    ) -> Option<Served> {
        let (program, shape, door) = (lane.program, &*lane.program.shape, item.door);
        let is_odd = !item.flags.is_empty()
            | item.outer.fault.is_some()
            | (item.outer.class & 1 != 0)
            | lane.line.status().list().is_some();
        if is_odd || shape.door != door || usize::from(shape.owner) != self.state.id {
            return None;
        }
        let bytes = packet.bytes().get(item.ip.start()..)?;
        let header = H::view(bytes).ok()?;
        let upper = Upper {
            protocol: header.protocol(),
            offset: H::LEN,
            fragment: None,
            routing: None,
        };
        if !header.is_usual() || header.ttl() <= 1 || transport::is_syn(&upper, bytes) {
            return None;
        }
        let is_right = match door.has_id() {
            true => program.id == item.id,
            false => {
                program.owns::<H>(door.ue_address(header))
                    && (door.is(Kind::Plain) || sender(packet, item) == Ok(shape.from))
            }
        };
        let rule = match (is_right, shape.filters) {
            (false, _) => return None,
            (true, false) => choose(program, header, None, item.outer.qfi, false).ok()?,
            (true, true) => {
                choose_by_flow(lane, header, bytes.get(..item.ip.length())?, item.outer.qfi)?
            }
        };
        match (rule.is_usual, &rule.action) {
            (true, Action::Tunnel(tunnel)) => {
                self.send_usual_tunnelled::<H>(packet, item, lane, rule, tunnel)
            }
            (true, _) => self.send_usual_plain::<H>(packet, item, lane, rule),
            (false, _) => None,
        }
    }

    #[inline(always)]
    fn send_usual_plain<H: Header>(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        lane: Lane<'a>,
        rule: &Rule,
    ) -> Option<Served> {
        let (instance, start, length) = (
            lane.program.shape.instance,
            item.ip.start(),
            item.ip.length(),
        );
        let header = H::view_mut(packet.bytes_mut().get_mut(start..)?).ok()?;
        let (destination, class) = (header.destination(), header.class());
        let Route::Via { hops, .. } = self.view.network.route(instance, H::V6, destination)? else {
            return None;
        };
        let (interface, mac) = self
            .only_hop(hops)
            .or_else(|| self.on_link::<H>(hops, destination))?;
        let to_ue = Door::plain(instance, Check::Destination);
        let is_near_ues = self
            .view
            .tables
            .directory
            .lengths(to_ue.group(H::V6, destination))
            .longest()
            .is_some();
        if length > interface.mtu.into() || is_near_ues && self.is_ue::<H>(to_ue, destination) {
            return None;
        }
        if !self.admit_and_count(lane, rule, length) {
            return Some(Served::OverRate);
        }
        header.decrement_ttl();
        let Some(frame) = packet.reframe(start, length, interface.header_length()) else {
            return Some(Served::NoRoom);
        };
        self.mark_ticket(item, lane, rule, class, frame.len());
        Some(
            write::link(frame, interface, mac, H::ETHER_TYPE)
                .map_or(Served::NoRoom, |_| Served::Sent(interface.port)),
        )
    }

    #[inline(always)]
    fn send_usual_tunnelled<H: Header>(
        &mut self,
        packet: &mut P,
        item: &mut Item,
        lane: Lane<'a>,
        rule: &Rule,
        tunnel: &Tunnel,
    ) -> Option<Served> {
        let path = self
            .view
            .path(PathId(lane.program.operand(tunnel.path)))
            .filter(|path| !path.steered)?;
        let (interface, mac) = self.only_hop(&path.hops)?;
        let (start, length) = (item.ip.start(), item.ip.length());
        let overhead = path.header_length() + usize::from(tunnel.header_length);
        let header = H::view_mut(packet.bytes_mut().get_mut(start..)?).ok()?;
        if length + overhead > interface.mtu.min(rule.mtu).min(path.mtu()).into() {
            return None;
        }
        if !self.admit_and_count(lane, rule, length) {
            return Some(Served::OverRate);
        }
        header.decrement_ttl();
        let class = rule
            .marking
            .dscp
            .map_or(header.class(), |dscp| dscp << 2 | header.class() & ip::ECN);
        let dont_fragment = header.must_stay_whole() && !self.view.tables.settings.fragment_outer;
        let Some(frame) = packet.reframe(start, length, interface.header_length() + overhead)
        else {
            return Some(Served::NoRoom);
        };
        self.mark_ticket(item, lane, rule, class, frame.len());
        let outer = Outer {
            path,
            class,
            dont_fragment,
            packet_id: self.next_packet_id() as u16,
        };
        let offload = path.v6 && self.view.tables.links.port(interface.port).udp6_offload;
        match write::tunnel::<H>(
            frame,
            interface,
            mac,
            outer,
            tunnel.format,
            lane.program.operand(tunnel.id),
            offload,
        ) {
            Some(true) => packet.offload_udp6_checksum(interface.header_length()),
            Some(false) => {}
            None => return Some(Served::NoRoom),
        }
        Some(Served::Sent(interface.port))
    }

    #[inline(always)]
    fn only_hop(&self, hops: &[Hop]) -> Option<(&'a Interface, Mac)> {
        let [
            Hop {
                interface,
                neighbor: Some(neighbor),
            },
        ] = hops
        else {
            return None;
        };
        Some((
            self.view
                .tables
                .links
                .interfaces
                .get(usize::from(interface.0))?,
            neighbor.trusted_mac()?,
        ))
    }

    #[inline(never)]
    fn on_link<H: Header>(&self, hops: &[Hop], destination: u128) -> Option<(&'a Interface, Mac)> {
        let &[
            Hop {
                interface,
                neighbor: None,
            },
        ] = hops
        else {
            return None;
        };
        let (tables, key) = (
            self.view.tables,
            NeighborKey {
                interface,
                address: H::address(destination),
            },
        );
        Some((
            tables.links.interface(interface),
            tables.neighbors.find(self.view.guard, key)?.trusted_mac()?,
        ))
    }

    #[inline(never)]
    fn is_ue<H: Header>(&self, door: Door, address: u128) -> bool {
        self.view.find_by_address::<H>(door, 0, address).is_some()
    }

    /// Nothing else can stop the packet now, so it pays as it is checked.
    #[inline(always)]
    fn admit_and_count(&self, lane: Lane<'a>, rule: &Rule, length: usize) -> bool {
        let passed = match &*rule.meters {
            [] => true,
            [meter] => {
                let word = self.word(lane, meter.place);
                let mut state = word.get();
                let passed = meter.bucket.admit(&mut state, self.ticks, length);
                word.set(state);
                passed
            }
            _ => self.admit_by_all(lane, rule, length),
        };
        self.count(lane, rule, passed, length);
        passed
    }

    #[inline(never)]
    fn admit_by_all(&self, lane: Lane<'a>, rule: &Rule, length: usize) -> bool {
        for meter in &rule.meters {
            if !self.conforms(lane, meter) {
                return false;
            }
        }
        for meter in &rule.meters {
            self.charge(lane, meter, length);
        }
        true
    }

    #[inline(always)]
    fn mark_ticket(&self, item: &mut Item, lane: Lane<'a>, rule: &Rule, class: u8, length: usize) {
        if self.state.output.has_queues() {
            let ticket = &mut item.ticket;
            (ticket.dscp, ticket.ecn_capable, ticket.length) =
                (class >> 2, class & ip::ECN != 0, length as u16);
            (ticket.qci, ticket.slice) = (
                rule.marking.qci.unwrap_or(0),
                rule.marking.slice.unwrap_or(ticket.slice),
            );
            lane.line
                .set_status(lane.line.status().feeding(ticket.slice));
        }
    }
}

#[inline(never)]
fn choose_by_flow<'a, H: Header>(
    lane: Lane<'a>,
    header: &H,
    bytes: &[u8],
    qfi: Option<u8>,
) -> Option<&'a Rule> {
    let upper = Upper {
        protocol: header.protocol(),
        offset: H::LEN,
        fragment: None,
        routing: None,
    };
    choose(
        lane.program,
        header,
        Some(&transport::flow(header, &upper, bytes)),
        qfi,
        false,
    )
    .ok()
}
