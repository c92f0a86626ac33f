//! The server and the client, on loopback.

use std::sync::mpsc;
use std::time::Duration;

use kedge_api::{Client, Listen, Server};
use kedge_model::proto::{ConfigureRequest, Context, ListContextsRequest, WatchRequest};
use kedge_model::{Request, yang};
use serde_json::{Value, json};

use crate::rig::*;

fn serve() -> (Server, Client) {
    let mut listen = Listen::default();
    listen.grpc.set_port(0);
    let server = Server::start(Rig::new().agent, &listen).unwrap();
    let client = Client::connect(&server.grpc_address().to_string()).unwrap();
    (server, client)
}

fn apply(client: &Client, request: Value) -> Option<String> {
    let request = Request::parse(request.to_string().as_bytes()).unwrap();
    client.apply(request).unwrap().error()
}

#[test]
fn a_client_configures_and_reads_a_node() {
    let (server, client) = serve();
    assert_eq!(apply(&client, create(ue(1))), None);
    assert!(
        apply(&client, create(ue(1)))
            .unwrap()
            .contains("already exists")
    );
    assert_eq!(apply(&client, tenant("red", json!({}))), None);
    assert_eq!(
        client
            .contexts(ListContextsRequest::default())
            .unwrap()
            .contexts
            .len(),
        1
    );
    assert_eq!(client.ports().unwrap().ports[1].interfaces[0].if_index, 2);
    assert!(client.get("/tenants/tenant=red").is_ok());
    assert!(
        client
            .get("/tenants/tenant=blue")
            .unwrap_err()
            .to_string()
            .contains("does not exist")
    );

    let unchecked = Request::Configure(Box::new(ConfigureRequest {
        contexts: vec![Context {
            context_id: Some("x".into()),
            ebi: Some(99),
            ..Default::default()
        }],
        ..Default::default()
    }));
    assert!(
        client
            .apply(unchecked)
            .unwrap()
            .error()
            .unwrap()
            .contains("ebi: 99 is outside")
    );

    let mut taken = Listen::default();
    taken.grpc.set_port(server.grpc_address().port());
    let error = Server::start(Rig::new().agent, &taken).err().unwrap();
    assert!(error.to_string().contains("cannot listen on"));
    assert_eq!(server.stop().counters().sessions, 1);
    assert!(client.counters().is_err());
}

#[test]
fn a_delayed_result_reaches_its_own_client_only() {
    let (server, client) = serve();
    let watcher = Client::connect(&server.grpc_address().to_string()).unwrap();
    let (seen, first) = mpsc::channel();
    let watching = std::thread::spawn(move || {
        let request = WatchRequest {
            client_id: Some("mine".into()),
        };
        watcher.watch(request, |notification| {
            seen.send(notification).unwrap();
            false
        })
    });
    // The stream starts at a moment that this thread cannot see, so it asks until one arrives.
    let notification = (0..3000).find_map(|_| {
        for (client_id, op_id) in [("other", 1), ("mine", 2)] {
            let header = json!({"configure": {"client-id": client_id, "op-id": op_id, "delay": 1}});
            assert_eq!(apply(&client, with(targeting("query", "x"), header)), None);
        }
        first.recv_timeout(Duration::from_millis(20)).ok()
    });
    let result = &yang::to_json(&notification.unwrap())["ietf-dmm-fpc:config-result-notification"];
    assert_eq!(
        (&result["op-id"], &result["op-status"]),
        (&json!("2"), &json!("err"))
    );
    watching.join().unwrap().unwrap();
    server.stop();
}
