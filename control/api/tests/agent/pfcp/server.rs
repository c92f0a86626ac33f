//! PFCP on a running server, while FPC keeps the control thread busy.

use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use kedge_api::{Backend, Listen, Optional, Server, open_disk};
use kedge_fpc::Caller;
use kedge_model::Request;
use serde_json::{Value, json};

use super::messages::*;
use crate::rig::{Rig, op};

fn start(folder: Option<&Path>) -> Server {
    let any = SocketAddr::from(([127, 0, 0, 1], 0));
    let mut listen = Listen {
        grpc: any,
        restconf: Optional::Off,
        metrics: Optional::Off,
        pfcp: vec![any],
        ..Listen::default()
    };
    // The node is to send nothing but responses.
    listen.pfcp_settings.heartbeat_interval = Duration::from_secs(3600);
    let backend = folder.map(|folder| Backend::Disk(open_disk(folder).unwrap()));
    let store = backend.map(|backend| (backend, Duration::from_secs(3600)));
    let mut server = Server::open(Rig::new().agent, &listen, store).unwrap();
    server.serve();
    server
}

/// Creates contexts that are only stored.
fn create(numbers: std::ops::Range<usize>) -> Request {
    let contexts = numbers.map(|number| json!({"context-id": format!("c{number}")}));
    let body = json!({"session-state": "incomplete", "contexts": Value::from_iter(contexts)});
    Request::parse(op("create", body).to_string().as_bytes()).unwrap()
}

#[test]
fn pfcp_is_answered_in_the_pauses_of_a_job_that_ends_only_after_the_answer() {
    let folder = tempfile::tempdir().unwrap();
    for folder in [None, Some(folder.path())] {
        let server = start(folder);
        let smf = UdpSocket::bind(SocketAddr::from((SMF, 0))).unwrap();
        smf.connect(server.pfcp_addresses()[0]).unwrap();
        smf.set_nonblocking(true).unwrap();
        let session = establishment(1, &fteid(7), &address(1));
        let requests = [
            message(SETUP, 0, 1, &identity()),
            message(ESTABLISH, 0, 2, &session),
        ];
        let causes = server.handle().change_blocking(move |agent, now| {
            let (end, mut firsts) = (Instant::now() + Duration::from_secs(60), (0..).step_by(300));
            requests.map(|mut datagram| {
                smf.send(&datagram.bytes).unwrap();
                let (response_kind, mut buffer) = (datagram.bytes[1] + 1, [0; 2048]);
                for first in firsts.by_ref().take_while(|_| Instant::now() < end) {
                    let request = create(first..first + 300);
                    agent.serving(&Caller::Operator).apply(now, request);
                    if let Ok(length) = smf.recv(&mut buffer)
                        && buffer[1] == response_kind
                    {
                        datagram.bytes = buffer[..length].to_vec();
                        return Some(Received::new(&datagram).cause());
                    }
                }
                None
            })
        });
        assert_eq!(causes, Ok([Some(1); 2]));
        server.stop();
    }
}

#[test]
fn a_request_that_is_stored_in_several_groups_is_whole_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let server = start(Some(folder.path()));
    let reply = (server.handle()).change_blocking(|agent, now| agent.apply(now, create(0..9000)));
    assert_eq!(reply.unwrap().error(), None);
    let entries = server.stop().entries();
    assert!(entries >= 9000);
    assert_eq!(start(Some(folder.path())).stop().entries(), entries);
}
