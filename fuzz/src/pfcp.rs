//! Datagrams into the PFCP front end of a whole node, and text into its flow description parser.
//! Nothing may panic, a refused request may change nothing, and a release must free everything.

use std::net::SocketAddr;
use std::time::Duration;

use kedge_api::Agent;
use kedge_model::proto::ListPfcpSessionsRequest;
use kedge_pfcp::{Datagram, Path, Pool, Settings};
use kedge_runtime::Simulation;
use pipeline_spec::{Time, limits};

const HEADER: usize = 16;
const NODE_ID: [u8; 5] = [0, 127, 0, 0, 4];

pub struct Target {
    simulation: Simulation,
    agent: Agent,
    now: Time,
    sequence: u32,
}

fn ie(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = value.len() as u16;
    [&kind.to_be_bytes(), &length.to_be_bytes(), value].concat()
}

fn group(kind: u16, ies: &[Vec<u8>]) -> Vec<u8> {
    ie(kind, &ies.concat())
}

/// Something of every kind of rule, to create or to update. Mutations start from here.
pub fn rules(update: bool) -> Vec<u8> {
    let kind = |create, other| if update { other } else { create };
    let one = [0, 0, 0, 1];
    let text = b"permit out 17 from 203.0.113.0/24 53,80-90 to assigned";
    let sdf = [
        &[0x13, 0, 0, text.len() as u8],
        &text[..],
        &[0xb8, 0xf0],
        &one,
    ]
    .concat();
    let pdr = |id, pdi: &[Vec<u8>]| {
        let far = ie(108, &[0, 0, 0, id]);
        let own = [ie(56, &[0, id]), ie(29, &one), group(2, pdi), far];
        group(kind(1, 9), &[own.concat(), ie(81, &one), ie(109, &one)])
    };
    let peer = ie(84, &[1, 0, 0, 0, 0, 9 + u8::from(update), 192, 0, 2, 2]);
    let far = |id, action, parameters: &[Vec<u8>]| {
        let copy = group(kind(5, 105), &[ie(42, &[4]), peer.clone()]);
        let own = [ie(108, &[0, 0, 0, id]), ie(44, &[action]), ie(88, &[1])];
        group(
            kind(3, 10),
            &[own.concat(), group(kind(4, 11), parameters), copy],
        )
    };
    let volume = [1, 0, 0, 0, 0, 0, 0, 4, 0];
    let limits = [ie(31, &volume), ie(73, &volume), ie(64, &one), ie(74, &one)];
    let rates = [0, 0, 0, 1, 0, 0, 0, 0, 1, 0];
    let qos = [ie(25, &[0]), ie(26, &rates), ie(27, &rates), ie(124, &[5])];
    let route = ie(153, b"10.9.0.0/16 0.0.0.0 1");
    [
        pdr(
            1,
            &[
                ie(20, &[0]),
                ie(21, &[0xf, 5]),
                ie(23, &[0x10, 0, 0, 0, 0, 1]),
                ie(124, &[5]),
            ],
        ),
        pdr(
            2,
            &[
                ie(20, &[1]),
                ie(93, &[0x26, 100, 64, 0, 1]),
                ie(23, &sdf),
                ie(22, b"\x03ims"),
                route,
            ],
        ),
        far(1, 0x12, &[ie(42, &[1]), ie(30, &[0xb8, 0xfc])]),
        far(2, 2, &[ie(42, &[0]), peer.clone(), ie(49, &[2])]),
        group(
            kind(6, 13),
            &[
                ie(81, &one),
                ie(62, &[3]),
                ie(37, &[3, 3]),
                ie(100, &[0x18]),
                limits.concat(),
            ],
        ),
        group(kind(7, 14), &[ie(109, &one), qos.concat()]),
        group(kind(85, 86), &[ie(88, &[1]), ie(46, &[1])]),
        ie(117, &one),
    ]
    .concat()
}

impl Target {
    #[expect(clippy::new_without_default, reason = "it builds a whole node")]
    pub fn new() -> Self {
        let node = crate::packets::node();
        let (simulation, publisher) = Simulation::new(&node, 2).expect("the node is valid");
        let (mut agent, mut settings) =
            (Agent::new(node, Box::new(publisher)), Settings::default());
        let prefix = "2001:db8:99::/63".parse().expect("it is a prefix");
        settings.pools.push(Pool { prefix, dnn: None });
        agent.start_pfcp(Time(0), settings, Vec::new());
        Self {
            simulation,
            agent,
            now: Time(0),
            sequence: 0,
        }
    }

    /// Gives what the node sends, after checking that each is one whole message.
    fn deliver(&mut self, bytes: Vec<u8>) -> Vec<Vec<u8>> {
        let [local, remote] = [7, 4].map(|host| SocketAddr::from(([127, 0, 0, host], 8805)));
        let path = Path { local, remote };
        self.agent.receive_pfcp(self.now, &Datagram { path, bytes });
        self.agent.settle();
        self.agent.advance(self.now);
        let mut sent = Vec::new();
        for Datagram { bytes, .. } in self.agent.take_datagrams() {
            assert_eq!(
                usize::from(u16::from_be_bytes([bytes[2], bytes[3]])) + 4,
                bytes.len()
            );
            sent.push(bytes);
        }
        sent
    }

    /// Gives the cause of the response.
    fn ask(&mut self, kind: u8, seid: Option<u64>, ies: &[u8]) -> u8 {
        self.sequence += 1;
        let seid = seid.map_or(Vec::new(), |seid| seid.to_be_bytes().into());
        let body = [&seid[..], &(self.sequence << 8).to_be_bytes(), ies].concat();
        let first = 0x20 | u16::from(!seid.is_empty());
        let sent = self.deliver(ie(first << 8 | u16::from(kind), &body));
        assert_eq!(sent[0][1], kind + 1, "every request is answered");
        let node_id = if kind == 52 { 0 } else { 4 + NODE_ID.len() };
        sent[0][HEADER - 8 + seid.len() + node_id + 4]
    }

    /// The input is tried as an establishment's IEs, as a modification's, and as a datagram.
    /// Gives how many of the first two were accepted.
    pub fn run(&mut self, input: &[u8]) -> usize {
        let (input, node_id) = (&input[..input.len().min(60_000)], ie(60, &NODE_ID));
        assert_eq!(
            self.ask(5, None, &[node_id.clone(), ie(96, &[0; 4])].concat()),
            1
        );
        let fseid = ie(57, &[2, 0, 0, 0, 0, 0, 0, 0, 1, 127, 0, 0, 4]);
        let establishment = |rules: &[u8]| [&node_id[..], &fseid, rules].concat();
        let is_established = self.ask(50, Some(0), &establishment(input)) == 1;
        if !is_established {
            assert_eq!(self.agent.pipeline().statistics().sessions, 0);
            assert_eq!(self.ask(50, Some(0), &establishment(&rules(false))), 1);
        }
        let list = |agent: &Agent| agent.pfcp_sessions(&ListPfcpSessionsRequest::default());
        let before = list(&self.agent).expect("there is no page token");
        let is_modified = self.ask(52, Some(before.sessions[0].seid), input) == 1;
        assert!(is_modified || list(&self.agent).is_ok_and(|after| after == before));

        self.now = self.now + Duration::from_secs(2);
        self.deliver(input.to_vec());
        self.ask(9, None, &node_id);
        if self.agent.pfcp_status().associations.is_empty() {
            assert_eq!(self.agent.pipeline().statistics().sessions, 0);
        } else {
            // The input has set up an association of its own.
            *self = Self::new();
        }
        self.simulation.finish();
        self.simulation.departures().for_each(drop);
        usize::from(is_established) + usize::from(is_modified)
    }
}

/// What is accepted must be within the limits that the data plane relies on.
pub fn flow_description(text: &str) -> bool {
    let Ok(filters) = kedge_pfcp::parse_flow_description(text) else {
        return false;
    };
    assert!((1..=limits::FILTERS_PER_RULE).contains(&filters.len()));
    for filter in filters {
        let ports = [filter.source_port, filter.destination_port];
        assert!(ports.iter().flatten().all(|own| own.first <= own.last));
        let ends = [filter.source, filter.destination];
        let mut addresses = ends.iter().flatten().flat_map(|own| [own.first, own.last]);
        let family = addresses.next().map(|own| own.is_ipv4());
        assert!(addresses.all(|own| Some(own.is_ipv4()) == family));
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::damage::patched;

    fn noise(random: &mut fastrand::Rng) -> Vec<u8> {
        (0..3 * random.usize(1..4)).map(|_| random.u8(..)).collect()
    }

    #[test]
    fn damaged_requests_are_served_or_change_nothing() {
        let (mut target, mut random) = (Target::new(), fastrand::Rng::with_seed(1));
        assert_eq!(
            [false, true].map(|update| target.run(&rules(update))),
            [1, 1]
        );
        let runs =
            (0..600).map(|run| target.run(&patched(&rules(run % 2 == 0), &noise(&mut random))));
        assert!((50..550).contains(&runs.sum::<usize>()));
    }

    #[test]
    fn damaged_flow_descriptions_parse_within_limits_or_not_at_all() {
        let start = b"permit out 17 from 2001:db8::/32 53,80-90 to assigned 1-65535";
        let mut random = fastrand::Rng::with_seed(1);
        let texts = (0..20_000).map(|_| patched(start, &noise(&mut random)));
        let accepted = texts.filter(|text| flow_description(&String::from_utf8_lossy(text)));
        assert!((50..10_000).contains(&accepted.count()));
    }
}
