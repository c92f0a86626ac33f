//! Request files and protobuf messages into an agent. Nothing may panic, a refused request may
//! change nothing, and the trees that an accepted one leaves must read back from their JSON.

use std::sync::LazyLock;
use std::time::Duration;

use kedge_api::Agent;
use kedge_model::proto::DataTrees;
use kedge_model::yang::Model;
use kedge_model::{MonitorRequest, Reply, Request, limits, yang};
use pipeline_spec::Time;
use prost::Message;

use crate::{damage, node};

const JSON_SEPARATORS: &str = "{}[],\" \n";

const FILES: [&str; 9] = [
    node::SLICES,
    node::RULES,
    include_str!("../../examples/handover.json"),
    include_str!("../../examples/detach.json"),
    include_str!("../../examples/pmip.json"),
    include_str!("../../examples/monitor.json"),
    include_str!("../samples/bundle.json"),
    include_str!("../samples/policy.json"),
    include_str!("../samples/bearer.json"),
];

/// The first byte says which kind of request the rest is.
static MESSAGES: LazyLock<[Vec<u8>; FILES.len()]> = LazyLock::new(|| {
    FILES.map(|file| match node::request(file) {
        Request::Configure(own) => [vec![0], own.encode_to_vec()].concat(),
        Request::Bundles(own) => [vec![1], own.encode_to_vec()].concat(),
        Request::Edit(own) => [vec![2], own.encode_to_vec()].concat(),
        Request::Monitor(own) => match *own {
            MonitorRequest::Register(own) => [vec![3], own.encode_to_vec()].concat(),
            _ => unreachable!("the sample registers a monitor"),
        },
        Request::Client(_) => unreachable!("no sample is about a client"),
    })
});

pub struct Target(Agent);

impl Target {
    #[expect(clippy::new_without_default, reason = "it builds a whole node")]
    pub fn new() -> Self {
        Self(node::agent())
    }

    /// True if the request was accepted.
    pub fn file(&mut self, input: &[u8]) -> bool {
        let reword = |file: &&str, input: &[u8]| damage::reworded(file, JSON_SEPARATORS, input);
        match Request::parse(&damage::sample(&FILES, input, reword)) {
            Ok(request) => self.apply(request),
            Err(reply) => {
                assert!(is_refusal(&reply));
                false
            }
        }
    }

    pub fn message(&mut self, input: &[u8]) -> bool {
        let bytes = damage::sample(&*MESSAGES, input, |own, input| damage::patched(own, input));
        let request = bytes.split_first().and_then(|(kind, bytes)| {
            Some(match kind % 4 {
                0 => Request::Configure(Box::new(decode(bytes)?)),
                1 => Request::Bundles(decode(bytes)?),
                2 => Request::Edit(Box::new(decode(bytes)?)),
                _ => Request::Monitor(Box::new(MonitorRequest::Register(decode(bytes)?))),
            })
        });
        request.is_some_and(|request| self.apply(request))
    }

    fn apply(&mut self, request: Request) -> bool {
        let agent = &mut self.0;
        let before = node::state(agent);
        let reply = agent.apply(Time(0), request);
        let is_refused = is_refusal(&reply);
        // A bundle keeps the operations before the one that failed.
        if is_refused && !matches!(reply, Reply::Bundles(_)) {
            assert_eq!(node::state(agent), before, "{:?}", reply.error());
            return false;
        }
        agent.advance(Time(0) + Duration::from_secs(2));
        // The other trees hold state, which only kedge writes.
        let all = node::state(agent).0;
        let mut trees = DataTrees {
            tenants: all.tenants,
            network_slicing: all.network_slicing,
            ..DataTrees::default()
        };
        let tenants = trees.tenants.iter_mut().flat_map(|all| &mut all.tenant);
        (tenants.flat_map(|tenant| &mut tenant.fpc_mobility)).for_each(|own| own.monitors.clear());
        let json = yang::to_json(&trees);
        let again: DataTrees = yang::from_json(&json.to_string()).expect("kedge wrote this");
        assert_eq!(yang::to_json(&again), json);
        *self = Self::new();
        !is_refused
    }
}

/// As the gRPC front end does.
fn decode<M: Model>(bytes: &[u8]) -> Option<M> {
    yang::scan::<M>(bytes).ok()?;
    M::decode(bytes).ok()
}

fn is_refusal(reply: &Reply) -> bool {
    assert!(reply.to_json().is_object());
    let length = reply.error().map(|error| error.chars().count());
    assert!(length.is_none_or(|length| (1..=limits::ERROR_CHARACTERS).contains(&length)));
    length.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_files_and_messages_are_served_or_change_nothing() {
        let mut target = Target::new();
        for sample in 0..FILES.len() as u8 {
            assert!(target.file(&[sample]), "{sample}");
            assert!(target.message(&[sample]), "{sample}");
        }
        assert!((10..500).contains(&damage::accepted(600, |input| target.file(input))));
        assert!((10..500).contains(&damage::accepted(600, |input| target.message(input))));
    }
}
