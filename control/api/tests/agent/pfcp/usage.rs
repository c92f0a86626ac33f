//! Usage adds up: a seeded simulation of faults and restarts under traffic, on a lossy network.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use fastrand::Rng;

use super::messages::{REPORT, Received, SETUP, identity, message};
use super::pair::Pair;
use super::smf::Smf;
use crate::packets::{NODE, g_pdu, udp_with};
use crate::rig::{ACCESS, CORE, Rig, SERVER, create, ue};

const TICK: Duration = Duration::from_millis(100);
const SECOND: u32 = 10;
/// The number of the one FPC context, which no PFCP session has.
const CONTEXT: u8 = 250;

#[derive(Clone, Copy, PartialEq)]
enum Store {
    Works,
    Hangs,
    /// It works for the active node, while the node that this has replaced still forwards.
    Split,
}

struct World {
    rng: Rng,
    pair: Pair,
    smf: Smf,
    /// For how many more ticks the control plane hears and says nothing.
    silence: u32,
    lifetime: u32,
    /// The bytes that have left a port for each UE, and those of each tick of the last second.
    forwarded: BTreeMap<u8, u64>,
    recent: VecDeque<Vec<(u8, u64)>>,
    /// The sequence numbers of the reports whose acknowledgement has reached the node.
    acknowledged: BTreeSet<u32>,
}

/// Gives the bytes that were forwarded.
fn send(rig: &mut Rig, rng: &mut Rng, n: u8) -> u64 {
    let (own, server) = (format!("100.64.0.{n}:4000"), format!("{SERVER}:53"));
    let (payload, teid) = (vec![0; rng.usize(100..900)], u32::from(n));
    let teid = if n == CONTEXT { teid + 100 } else { teid };
    let frames = match rng.bool() {
        true => rig.frames(CORE, &udp_with(&server, &own, &payload)),
        false => rig.frames(
            ACCESS,
            &g_pdu(NODE, teid, None, &udp_with(&own, &server, &payload)),
        ),
    };
    // A session that has just been deleted gives an Error Indication, which is shorter.
    let packets = frames.iter().filter(|frame| frame.len() > payload.len());
    (packets.count() * (28 + payload.len())) as u64
}

impl World {
    fn new(seed: u64) -> Self {
        let mut pair = Pair::new();
        let active = &mut pair.active;
        (active.agent).receive_pfcp(active.now, &message(SETUP, 0, 0, &identity()));
        active.ok(create([ue(CONTEXT.into())]));
        let mut world = Self {
            rng: Rng::with_seed(seed),
            pair,
            smf: Smf::default(),
            silence: 0,
            lifetime: 30 * SECOND,
            forwarded: BTreeMap::new(),
            recent: VecDeque::new(),
            acknowledged: BTreeSet::new(),
        };
        world.run(SECOND, Store::Works);
        world
    }

    fn is_heard(&mut self) -> bool {
        self.silence == 0 && self.rng.u8(..20) > 0
    }

    fn run(&mut self, ticks: u32, store: Store) {
        for _ in 0..ticks {
            self.silence = self.silence.saturating_sub(1);
            self.send_traffic(store);
            for request in self.smf.requests(&mut self.rng, self.lifetime) {
                if self.is_heard() {
                    (self.pair.active.agent).receive_pfcp(self.pair.active.now, &request);
                }
            }
            self.pair.active.wait(TICK);
            self.pair.standby.wait(TICK);
            self.write(store);
        }
    }

    fn send_traffic(&mut self, store: Store) {
        let live =
            (self.smf.sessions.iter()).filter(|(_, own)| own.seid.is_some() && !own.is_deleted);
        let sent = Vec::from_iter(live.map(|(&n, _)| n).chain([CONTEXT]).map(|n| {
            let rig = match store == Store::Split && self.rng.bool() {
                true => &mut self.pair.standby,
                false => &mut self.pair.active,
            };
            (n, send(rig, &mut self.rng, n))
        }));
        (sent.iter()).for_each(|&(n, bytes)| *self.forwarded.entry(n).or_default() += bytes);
        self.recent.push_front(sent);
        self.recent.truncate(SECOND as usize);
    }

    fn write(&mut self, store: Store) {
        for report in self.pair.begin_write().iter().map(Received::new) {
            let is_repeated = report.kind == REPORT && self.acknowledged.contains(&report.sequence);
            assert!(!is_repeated, "an acknowledged report is sent again");
        }
        if store == Store::Hangs {
            return;
        }
        for datagram in self.pair.finish_write(store == Store::Works) {
            if self.is_heard()
                && let Some(response) = self.smf.receive(&mut self.rng, &datagram)
                && self.is_heard()
            {
                (self.pair.active.agent).receive_pfcp(self.pair.active.now, &response);
                let response = Received::new(&response);
                if response.kind == REPORT + 1 && response.cause() == 1 {
                    self.acknowledged.insert(response.sequence);
                }
            }
        }
    }

    /// Runs for a random time of up to so many seconds.
    fn run_up_to(&mut self, seconds: u32, store: Store) {
        let ticks = self.rng.u32(1..=seconds * SECOND);
        self.run(ticks, store);
    }

    /// Writes hang and then fail, and the node refuses changes for a while. Gives the failed group,
    /// or nothing if it is not to land after all.
    fn outage(&mut self) -> Vec<kedge_core::store::Write> {
        self.run_up_to(3, Store::Hangs);
        let mut failed = self.pair.fail_write();
        self.pair.set_refusing(true);
        self.run_up_to(11, Store::Works);
        failed.truncate(if self.rng.bool() { usize::MAX } else { 0 });
        failed
    }

    fn wind_down(&mut self) {
        while !self.pair.active.agent.wind_down(self.pair.active.now) {
            self.run(1, Store::Works);
        }
        self.send_traffic(Store::Works);
        // What the node says from here on is lost.
        self.pair.begin_write();
        self.pair.finish_write(true);
    }

    fn fault(&mut self) {
        match self.rng.u8(..6) {
            0 => {
                let late = self.outage();
                self.pair.land_late(&late, true);
                self.pair.set_refusing(false);
            }
            // One group is refused, as at `max_bytes`.
            1 => {
                self.run(1, Store::Hangs);
                self.pair.fail_write();
            }
            2 => self.silence = self.rng.u32(..13 * SECOND),
            // A stop by SIGTERM, and a new start.
            3 => {
                self.wind_down();
                self.pair.restart_standby();
                self.pair.fail_over();
                self.pair.restart_standby();
            }
            // A drain.
            4 => {
                self.wind_down();
                self.pair.fail_over();
                self.pair.give_way();
            }
            // The lease is lost. The successor cannot know what was acknowledged in the outage.
            _ => {
                self.smf.is_cautious = true;
                let late = self.outage();
                self.pair.land_late(&late, false);
                self.pair.fail_over();
                self.acknowledged.clear();
                self.run_up_to(3, Store::Split);
                self.pair.give_way();
                self.smf.is_cautious = false;
            }
        }
    }

    /// Lets every silence pass, since a control plane asks again only for so long.
    fn recover(&mut self) {
        self.run(self.silence + 2 * SECOND, Store::Works);
    }

    /// Deletes all sessions, and gives what was reported or counted for each UE.
    fn finish(&mut self) -> BTreeMap<u8, u64> {
        self.lifetime = 1;
        self.run(30 * SECOND, Store::Works);
        assert!(self.smf.is_done());
        let context = self.pair.active.query(&format!("ue-{CONTEXT}"));
        let bytes = |way: &str| {
            context["kedge:counters"][way]["bytes"]
                .as_str()
                .unwrap()
                .parse::<u64>()
        };
        let sessions = self.smf.sessions.iter();
        let reported = sessions.map(|(&n, own)| (n, own.reports.values().sum()));
        let counted = (CONTEXT, bytes("ul").unwrap() + bytes("dl").unwrap());
        reported.chain([counted]).collect()
    }
}

#[test]
fn reports_add_up_to_what_was_forwarded_through_any_faults() {
    for seed in 0..8 {
        let mut world = World::new(seed);
        for _ in 0..20 {
            world.fault();
            match world.rng.bool() && world.silence == 0 {
                true => world.run_up_to(1, Store::Works),
                false => world.recover(),
            }
        }
        let mut reported = world.finish();
        reported.retain(|_, bytes| *bytes > 0);
        world.forwarded.retain(|_, bytes| *bytes > 0);
        assert!(reported.len() > 10, "seed {seed}");
        assert_eq!(reported, world.forwarded, "seed {seed}");
    }
}

#[test]
fn a_crash_loses_at_most_a_second_and_bills_nothing_twice() {
    let mut lost = 0;
    for seed in 0..4 {
        let (mut world, mut at_risk) = (World::new(seed), BTreeMap::<u8, u64>::new());
        for _ in 0..6 {
            world.run_up_to(8, Store::Works);
            world.run(1, Store::Hangs);
            for &(n, bytes) in world.recent.iter().flatten() {
                *at_risk.entry(n).or_default() += bytes;
            }
            world.pair.fail_over();
            world.pair.restart_standby();
            world.acknowledged.clear();
        }
        for (n, reported) in world.finish() {
            let forwarded = world.forwarded.get(&n).copied().unwrap_or(0);
            let least = forwarded.saturating_sub(at_risk.get(&n).copied().unwrap_or(0));
            assert!(
                (least..=forwarded).contains(&reported),
                "seed {seed}, UE {n}"
            );
            lost += forwarded - reported;
        }
    }
    assert!(lost > 0, "the crashes must have had something to lose");
}

#[test]
fn reports_that_wait_for_a_silent_control_plane_are_merged() {
    let mut world = World::new(1);
    world.lifetime = u32::MAX;
    world.run(5 * SECOND, Store::Works);
    let count = |smf: &Smf| {
        smf.sessions
            .values()
            .map(|own| own.reports.len())
            .sum::<usize>()
    };
    let before = count(&world.smf);
    // Each session reaches its threshold some 300 times meanwhile.
    world.silence = 200 * SECOND;
    world.run(world.silence - 1, Store::Works);
    let reported = world.finish();
    assert_eq!(reported, world.forwarded);
    assert!(count(&world.smf) - before < 10 * world.smf.sessions.len());
}
