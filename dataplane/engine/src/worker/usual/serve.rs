//! The usual packet in its session.

use pipeline_spec::{Check, DropReason, InstanceId, PortId};

use super::fetch::fetch_ahead;
use super::write::{self, Exit, Outer};
use super::{Family, Fate, Glance, choose, rarely, require};
use crate::tables::directory::{IngressKey, Kind, SessionRef};
use crate::tables::neighbors::{Neighbor, NeighborKey};
use crate::tables::network::{Hop, Route};
use crate::tables::path::PathId;
use crate::tables::record::{Action, Meter, Rule};
use crate::tables::state::SessionState;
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
        (glance.fate, glance.length) = (Fate::Sent(exit.link.port), length as u16);
        self.bytes += length;
        self.ports |= exit.link.port_bit;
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
    lines: &[Option<&'a SessionState>],
) -> Served {
    let mut served = Served::default();
    while let at = served.count
        && let Some(&glance) = glances.get(at)
        && let Some(family) = glance.family
    {
        let mut run = |into_tunnels, on_course| {
            let run = by_family!(family == Family::V6, |H| match (into_tunnels, on_course) {
                (true, true) => run::<P, Io, H, true, true>,
                (true, false) => run::<P, Io, H, true, false>,
                (false, true) => run::<P, Io, H, false, true>,
                (false, false) => run::<P, Io, H, false, false>,
            });
            let (packets, glances) = (&mut packets[at..], &mut glances[at..]);
            served = run(pass, packets, glances, &lines[at..], served);
            served.count > at
        };
        let is_plain = glance.ingress.is(Kind::Plain);
        if !run(is_plain, true) && !run(is_plain, false) && !run(!is_plain, false) {
            break;
        }
    }
    served
}

/// `ON_COURSE` takes only packets whose rule sets have a course.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn run<'a, P: Packet, Io: Ports<Packet = P>, H: Header, const INTO: bool, const ON_COURSE: bool>(
    pass: &mut Pass<'a, P, Io>,
    packets: &mut [P],
    glances: &mut [Glance],
    lines: &[Option<&'a SessionState>],
    mut served: Served,
) -> Served {
    let count = packets.len().min(glances.len()).min(lines.len());
    let mut steady = Steady {
        worker: pass.state.id as u8,
        has_queues: pass.state.output.has_queues(),
        copies_df: !pass.view.tables.settings.fragment_outer,
        packet_id: pass.state.packet_id,
    };
    let mut at = 0;
    while at < count && glances[at].family == Some(Family::of::<H>()) {
        fetch_ahead(&pass.view, lines, at);
        let (packet, glance) = (&mut packets[at], &mut glances[at]);
        let done = match lines[at] {
            Some(line) if INTO => {
                pass.send_in::<H, ON_COURSE>(&mut steady, packet, glance, line, &mut served)
            }
            Some(line) => pass.take_out::<H, ON_COURSE>(&steady, packet, glance, line, &mut served),
            None => {
                rarely();
                require(glance.fate != Fate::Open).map(|()| served.ports = u32::MAX)
            }
        };
        if done.is_none() {
            rarely();
            break;
        }
        at += 1;
    }
    pass.state.packet_id = steady.packet_id;
    served.count += at;
    served
}

/// Copies that no store to a packet can touch, so that the compiler need not load them again.
struct Steady {
    worker: u8,
    has_queues: bool,
    copies_df: bool,
    packet_id: u32,
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    /// For a packet that is to enter a tunnel.
    #[inline(always)]
    fn send_in<H: Header, const ON_COURSE: bool>(
        &self,
        steady: &mut Steady,
        packet: &mut P,
        glance: &mut Glance,
        line: &'a SessionState,
        served: &mut Served,
    ) -> Option<()> {
        let entry = self.lane_at(line, glance)?;
        let record = entry.record;
        let rule = match ON_COURSE {
            true => choose::to_ue::<H>(record, steady.worker, packet.bytes(), glance)?,
            false => choose::any::<H>(record, steady.worker, packet.bytes(), glance)?,
        };
        require(line.status().list().is_none())?;
        let Action::Tunnel(tunnel) = &rule.action else {
            return None;
        };
        let (path, id) = match ON_COURSE {
            true => (record.operands[0], record.operands[1]),
            false => (record.operand(tunnel.path), record.operand(tunnel.id)),
        };
        let path = self.view.path(PathId(path))?;
        let exit = Exit::to(path.only_neighbor.as_ref()?)?;
        let length = usize::from(glance.length);
        let outer_length = length + path.header_length() + usize::from(tunnel.header_length);
        require(outer_length as u32 <= exit.link.mtu)?;
        require(outer_length <= rule.mtu.into())?;
        require(outer_length <= path.mtu().into())?;
        if !self.let_pass::<ON_COURSE>(entry, rule, length)? {
            served.note_drop(glance, DropReason::OverRate);
            return Some(());
        }
        if steady.has_queues {
            rarely();
            let class = glance.header::<H>(packet.bytes()).map_or(0, H::class);
            mark_for_queues(glance, line, rule, tunnel.class_of(class));
        }
        steady.packet_id = steady.packet_id.wrapping_add(1);
        let outer = Outer {
            path,
            tunnel,
            id,
            packet_id: steady.packet_id as u16,
            copies_df: steady.copies_df,
        };
        let made = write::tunnelled::<H>(packet, (glance.start.into(), length), exit, outer);
        served.note_frame(glance, exit, made);
        Some(())
    }

    /// For a packet that is to be routed.
    #[inline(always)]
    fn take_out<H: Header, const ON_COURSE: bool>(
        &self,
        steady: &Steady,
        packet: &mut P,
        glance: &mut Glance,
        line: &'a SessionState,
        served: &mut Served,
    ) -> Option<()> {
        let (entry, frame) = (self.lane_at(line, glance)?, packet.bytes());
        let (header, length) = (glance.header::<H>(frame)?, usize::from(glance.length));
        let rule = match ON_COURSE {
            true => choose::from_ue::<H>(entry.record, steady.worker, frame, glance)?,
            false => choose::any::<H>(entry.record, steady.worker, frame, glance)?,
        };
        require(line.status().list().is_none())?;
        require(ON_COURSE || matches!(rule.action, Action::Route(_)))?;
        let exit = self.way_out::<H>(entry.record.rule_set.instance, header.destination())?;
        require(length as u32 <= exit.link.mtu)?;
        if !self.let_pass::<ON_COURSE>(entry, rule, length)? {
            served.note_drop(glance, DropReason::OverRate);
            return Some(());
        }
        if steady.has_queues {
            rarely();
            mark_for_queues(glance, line, rule, header.class());
        }
        let made = write::plain::<H>(packet, (glance.start.into(), length), exit);
        served.note_frame(glance, exit, made);
        Some(())
    }

    #[inline(always)]
    fn lane_at(&self, line: &'a SessionState, glance: &Glance) -> Option<SessionRef<'a>> {
        Some(SessionRef {
            position: glance.position,
            state: line,
            record: line.record.load(self.view.guard)?,
        })
    }

    /// Nothing but a meter can stop the user's packet now, so it pays as it is checked.
    #[inline(always)]
    fn let_pass<const ON_COURSE: bool>(
        &self,
        entry: SessionRef<'a>,
        rule: &Rule,
        length: usize,
    ) -> Option<bool> {
        match &rule.home_bucket {
            Some(bucket) => Some(entry.state.admit_and_count(bucket, self.ticks, length)),
            None if ON_COURSE => None,
            None => Some(self.admit_and_count(entry, rule, length)),
        }
    }

    #[inline(always)]
    fn way_out<H: Header>(&self, instance: InstanceId, destination: u128) -> Option<Exit<'a>> {
        let to_ue = IngressKey::plain(instance, Check::Destination);
        let near = (self.view.tables.directory).lengths(to_ue.group(H::V6, destination));
        require(near.longest().is_none() || !self.is_ue::<H>(to_ue, destination))?;
        let Route::Via { hops, .. } = self.view.network.route(instance, H::V6, destination)? else {
            return None;
        };
        require(!hops.spilled())?;
        let [hop] = &hops[..] else { return None };
        Exit::to(match &hop.neighbor {
            Some(neighbor) => neighbor,
            None => self.on_link::<H>(hop, destination)?,
        })
    }

    #[cold]
    #[inline(never)]
    fn on_link<H: Header>(&self, hop: &Hop, destination: u128) -> Option<&'a Neighbor> {
        let key = NeighborKey {
            interface: hop.interface,
            address: H::address(destination),
        };
        self.view.tables.neighbors.find(self.view.guard, key)
    }

    #[cold]
    #[inline(never)]
    fn is_ue<H: Header>(&self, ingress: IngressKey, address: u128) -> bool {
        self.view
            .find_by_address::<H>(ingress, 0, address)
            .is_some()
    }

    /// For a rule whose meters and counters may lie anywhere.
    #[inline(always)]
    fn admit_and_count(&self, entry: SessionRef<'a>, rule: &Rule, length: usize) -> bool {
        let passed = match &*rule.meters {
            [] => true,
            [only] => {
                let word = self.word(entry, only.place);
                let mut state = word.get();
                let passed = only.bucket.admit(&mut state, self.ticks, length);
                word.set(state);
                passed
            }
            [first, second] => self.admit_by_both(entry, [first, second], length),
            all if all.iter().all(|meter| self.conforms(entry, meter)) => {
                all.iter()
                    .for_each(|meter| self.charge(entry, meter, length));
                true
            }
            _ => false,
        };
        self.count(entry, rule, passed, length);
        passed
    }

    #[inline(always)]
    fn admit_by_both(
        &self,
        entry: SessionRef<'a>,
        [first, second]: [&Meter; 2],
        length: usize,
    ) -> bool {
        let words = (
            self.word(entry, first.place),
            self.word(entry, second.place),
        );
        let mut states = (words.0.get(), words.1.get());
        let passed = first.bucket.admit(&mut states.0, self.ticks, length)
            && second.bucket.admit(&mut states.1, self.ticks, length);
        if passed {
            words.0.set(states.0);
            words.1.set(states.1);
        }
        passed
    }
}

#[inline(always)]
fn mark_for_queues(glance: &mut Glance, line: &SessionState, rule: &Rule, class: u8) {
    (glance.class, glance.qci) = (class, rule.marking.qci.unwrap_or(0));
    glance.slice = rule.marking.slice.unwrap_or(glance.slice);
    line.set_status(line.status().also_queued_in(glance.slice));
}
