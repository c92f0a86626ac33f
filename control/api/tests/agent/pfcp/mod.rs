//! PFCP as a peer of FPC on one core.

mod messages;
mod pair;
mod server;
mod sessions;
mod smf;
mod usage;

use kedge_pfcp::{Pool, Settings};
use pipeline_spec::{Rss, Teid};
use serde_json::json;

use self::messages::*;
use crate::rig::{Rig, create, gtp, node, tenant, ue};

/// A node with a pool, and a control plane that is associated with it.
struct Upf {
    rig: Rig,
    sequence: u32,
}

impl Upf {
    fn new(workers: usize, pool: &str) -> Self {
        let (mut rig, mut settings) = (Rig::with_workers(node(), workers), Settings::default());
        let prefix = pool.parse().unwrap();
        settings.pools.push(Pool { prefix, dnn: None });
        rig.agent.start_pfcp(rig.now, settings, Vec::new());
        let pools = json!({"kedge:pools": [{"name": "v4", "prefix": pool}]});
        rig.ok(tenant("default", pools));
        let mut upf = Self { rig, sequence: 0 };
        upf.ask(SETUP, 0, &identity());
        upf
    }

    fn ask(&mut self, kind: u8, seid: u64, ies: &[u8]) -> Received {
        self.sequence += 1;
        let agent = &mut self.rig.agent;
        agent.receive_pfcp(self.rig.now, &message(kind, seid, self.sequence, ies));
        agent.settle();
        Received::new(&agent.take_datagrams()[0])
    }

    fn establish(&mut self, n: u8, teid: u32) -> Received {
        self.ask(ESTABLISH, 0, &establishment(n, &fteid(teid), &address(n)))
    }

    /// The address and the TEID that the node chooses for a PFCP session, or the cause.
    fn choose(&mut self) -> Result<([u8; 4], u32), u8> {
        let ies = establishment(1, &ie(21, &[&[5]]), &ie(93, &[&[0x12]]));
        let response = self.ask(ESTABLISH, 0, &ies);
        let created = *values(&response.ies, 8).first().ok_or(response.cause())?;
        let address = values(created, 93)[0][1..].try_into().unwrap();
        Ok((address, number(&values(created, 21)[0][1..5]) as u32))
    }

    /// The same for an FPC context of this IMSI.
    fn assign(&mut self, imsi: u64) -> Option<([u8; 4], u32)> {
        self.sequence += 1;
        let bits = json!({"instr-3gpp-mob": "assign-ip assign-fteid-ip assign-fteid-teid"});
        let id = format!("context-{}", self.sequence);
        let context = json!({"context-id": id, "imsi": imsi, "instructions": bits, "dl": gtp(9)});
        let reply = self.rig.apply(&create([context]));
        let prefix = reply["contexts"][0]["delegated-ip-prefixes"][0].as_str()?;
        let address: std::net::Ipv4Addr = prefix.strip_suffix("/32")?.parse().ok()?;
        let tunnel = &reply["contexts"][0]["ul"]["mobility-tunnel-parameters"];
        let teid = tunnel["ietf-dmm-threegpp:tunnel-identifier"].as_u64()?;
        Some((address.octets(), teid as u32))
    }
}

#[test]
fn chosen_teids_and_addresses_land_on_the_subscribers_worker() {
    let (mut upf, rss) = (Upf::new(4, "100.65.0.0/16"), Rss::new(4));
    let workers = |(address, teid): ([u8; 4], u32)| {
        [
            rss.worker_of_address(address.into()),
            rss.worker_of_teid(Teid(teid)),
        ]
    };
    let mut used = std::collections::BTreeSet::new();
    for imsi in 1..=32 {
        let [owner, of_teid] = workers(upf.choose().unwrap());
        assert_eq!(of_teid, owner);
        let [first, second] = [imsi; 2].map(|imsi| workers(upf.assign(imsi).unwrap()));
        assert_eq!([first, second], [[first[0]; 2]; 2]);
        used.extend([owner, first[0]]);
    }
    assert_eq!(used.len(), 4);
}

#[test]
fn both_protocols_draw_on_one_pool_and_see_what_the_other_frees() {
    let mut upf = Upf::new(1, "100.64.0.0/30");
    let session = upf.establish(1, 1).nodes_seid();
    assert_eq!(upf.assign(1).unwrap().0, [100, 64, 0, 2]);
    assert_eq!((upf.assign(2), upf.choose()), (None, Err(79)));
    upf.ask(DELETE, session, &[]);
    assert_eq!(upf.assign(2).unwrap().0, [100, 64, 0, 1]);
    assert_eq!(upf.choose(), Err(79));
}

#[test]
fn a_forgotten_session_stays_if_its_successor_is_refused() {
    let mut upf = Upf::new(1, "100.65.0.0/16");
    upf.establish(1, 1);
    upf.rig.ok(create([ue(2)]));
    upf.ask(SETUP, 0, &identity());
    // It has the address of the forgotten session, and the TEID of the context.
    assert_eq!(upf.establish(1, 102).cause(), 73);
    assert!(upf.rig.up(1, 1, 53));
    assert_eq!(upf.establish(1, 3).cause(), 1);
    assert_eq!([1, 3].map(|teid| upf.rig.up(teid, 1, 53)), [false, true]);
}
