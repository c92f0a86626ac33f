//! Compares the engine with a naive reading of `pipeline-spec`. The engine's tests and the
//! `packets` fuzz target both use it.

mod model;
mod random;
pub mod rig;

use std::iter::repeat_n;
use std::time::Duration;

use fastrand::Rng;
use kedge_runtime::Departure;
use pipeline_spec::Pipeline;

pub use model::Fate;
use model::{BURST, Reference};
use rig::{ACCESS, CORE, Gtpu, Rig};

/// The engine and the reference, which are given the same changes and packets. Its methods panic
/// where the two disagree.
pub struct Comparison {
    rig: Rig,
    reference: Reference,
}

impl Comparison {
    pub fn new(workers: usize) -> Self {
        let mut node = rig::node();
        node.settings.meter_burst = Some(BURST);
        Self {
            rig: Rig::new(&node, workers),
            reference: Reference::default(),
        }
    }

    /// Both must take a random commit, or both refuse it.
    pub fn commit(&mut self, random: &mut Rng) {
        let changes = random::changes(random);
        let taken = self.rig.commit(changes.clone()).is_ok();
        assert_eq!(taken, self.reference.commit(&changes), "{changes:?}");
    }

    /// Both must give a random burst the same fates, which are returned, and count it alike.
    pub fn burst(&mut self, random: &mut Rng) -> Vec<Fate> {
        let time = Duration::from_micros(10 * random.u64(..20));
        let simulation = &mut self.rig.simulation;
        simulation.advance(simulation.now() + time);
        self.reference.wait(time);

        // A packet from one UE to another meets its second session after the rest of its burst,
        // which the reference does not model. So such a packet comes alone.
        let uplink = random.bool();
        let size = random.choice([1, 1, 1, 2, 7, 32]).unwrap();
        let packets: Vec<_> = (0..size)
            .map(|_| {
                let to_ue = !uplink || size == 1 && random.bool();
                let teid = uplink.then(|| random.u32(..13));
                (random::packet(random, uplink, to_ue), teid)
            })
            .collect();
        let frames: Vec<_> = (packets.iter())
            .map(|(packet, teid)| match teid {
                Some(teid) => rig::in_tunnel(*teid, &packet.bytes(64)),
                None => rig::frame(&packet.bytes(64)),
            })
            .collect();
        let expected: Vec<_> = (packets.iter())
            .map(|(packet, teid)| self.reference.forward(packet, *teid))
            .collect();

        let mut observed = self.observe(uplink, &frames);
        for (fate, packet) in expected.iter().zip(&packets) {
            let at = observed.iter().position(|other| other == fate);
            let at = at.unwrap_or_else(|| panic!("{packet:?}: {fate:?} is not in {observed:?}"));
            observed.swap_remove(at);
        }
        assert_eq!(observed, [], "{packets:?}");
        for (&(id, counter), &usage) in &self.reference.usage {
            assert_eq!(self.rig.publisher.usage(id, counter), Some(usage));
        }
        expected
    }

    /// What the engine does with the frames, in no particular order.
    fn observe(&mut self, uplink: bool, frames: &[Vec<u8>]) -> Vec<Fate> {
        let before = self.rig.publisher.statistics().drops;
        let port = if uplink { ACCESS } else { CORE };
        self.rig.simulation.receive_burst(port, frames);
        let after = self.rig.publisher.statistics().drops;
        let drops = after
            .iter()
            .zip(&before)
            .flat_map(|(&(reason, now), (_, then))| {
                repeat_n(Fate::Dropped(reason), (now - then) as usize)
            });
        let departures = self.rig.simulation.departures();
        let sent = departures
            .filter(|sent| !is_error_indication(sent))
            .map(fate_of);
        sent.chain(drops).collect()
    }
}

/// The node answers a packet for an unknown TEID with a GTP-U Error Indication, which the reference
/// does not model.
fn is_error_indication(departure: &Departure) -> bool {
    // After Ethernet and IPv4 comes the UDP source port, 2152. Byte 43 is the GTP-U message type.
    departure.port == ACCESS
        && departure.frame[34..].starts_with(&[8, 104])
        && departure.frame[43] == 26
}

fn fate_of(departure: Departure) -> Fate {
    let outer = &departure.frame[14..];
    if departure.port == CORE {
        return Fate::Routed(outer.to_vec());
    }
    let message = Gtpu::of(&departure.frame);
    let class = match message.peer.is_ipv4() {
        true => outer[1],
        false => outer[0] << 4 | outer[1] >> 4,
    };
    Fate::Tunnelled {
        peer: message.peer,
        teid: message.teid,
        dscp: class >> 2,
        packet: message.payload,
    }
}
