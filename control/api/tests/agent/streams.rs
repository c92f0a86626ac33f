//! Streams of notifications from a running server.

use kedge_api::{Listen, Server, Subscription};
use kedge_fpc::Caller;
use kedge_model::proto::fpcp_client::FpcpClient;
use kedge_model::proto::notification::Kind;
use kedge_model::proto::{
    FpcpEventRequest, Monitor, RegisterMonitorRequest, WatchRequest, fpcp_message,
};
use kedge_model::{Error, MonitorRequest, Request, limits};
use serde_json::json;
use tokio_stream::StreamExt;

use crate::rig::*;

fn serve() -> Server {
    let mut rig = Rig::new();
    rig.ok(tenant(
        "red",
        json!({"kedge:clients": ["r"], "kedge:quota": {"subscriptions": 1}}),
    ));
    rig.ok(create(with(ue(1), json!({"context-id": "u".repeat(1000)}))));
    let mut listen = Listen::default();
    listen.grpc.set_port(0);
    Server::start(rig.agent, &listen).unwrap()
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.unwrap().block_on(work)
}

async fn watch(server: &Server, client: &str) -> Result<Subscription, Error> {
    let caller = Caller::Client(client.into());
    server
        .handle()
        .watch(caller, WatchRequest::default())
        .await
        .unwrap()
}

/// Makes `count` reports for the client, of two kilobytes each.
async fn report(server: &Server, client: &str, count: usize) {
    let once = |id| Monitor {
        monitor_id: Some(format!("{id:01000}")),
        target: Some(format!("{}/dl/bytes", "u".repeat(1000))),
        period: Some(0),
        ..Monitor::default()
    };
    let mut request = MonitorRequest::Register(RegisterMonitorRequest {
        monitors: (0..count).map(once).collect(),
        ..RegisterMonitorRequest::default()
    });
    request.header().client_id = Some(client.into());
    let request = Request::Monitor(request.into());
    let reply = server.handle().call(|agent, now| agent.apply(now, request));
    assert_eq!(reply.await.unwrap().error(), None);
}

#[test]
fn a_stalled_reader_is_told_of_its_gap_and_holds_up_nobody() {
    const SENT: usize = limits::NOTIFICATION_BYTES / 2000;
    let server = serve();
    let (mut stalled, mut other) = block_on(async {
        let streams = (
            watch(&server, "slow").await.unwrap(),
            watch(&server, "quick").await.unwrap(),
        );
        report(&server, "slow", SENT).await;
        report(&server, "quick", 1).await;
        streams
    });
    server.stop();
    block_on(async {
        let first = stalled.next().await.unwrap();
        let Some(Kind::Gap(gap)) = first.notification.kind else {
            panic!("{first:?}");
        };
        assert!((1..SENT as u64 / 10).contains(&gap.lost), "{gap:?}");
        let kept: Vec<_> = stalled.collect().await;
        assert_eq!(kept.len() + gap.lost as usize, SENT);
        assert_eq!(other.next().await.unwrap().client.as_deref(), Some("quick"));
        assert_eq!(other.next().await, None);
    });
}

#[test]
fn streams_are_limited_and_a_closed_one_makes_room() {
    let server = serve();
    block_on(async {
        let first = watch(&server, "r").await.unwrap();
        assert!(
            watch(&server, "r")
                .await
                .err()
                .unwrap()
                .cause
                .contains("quota of 1 subscriptions")
        );
        drop(first);
        let mut open = vec![watch(&server, "r").await.unwrap()];
        while open.len() < limits::SUBSCRIPTIONS {
            open.push(watch(&server, "x").await.unwrap());
        }
        assert!(
            watch(&server, "x")
                .await
                .err()
                .unwrap()
                .cause
                .contains("limit of 256 streams")
        );
    });
    server.stop();
}

#[test]
fn draft_01_is_served_over_grpc_to_the_client_in_the_metadata() {
    fn as_red<M>(message: M) -> tonic::Request<M> {
        let mut request = tonic::Request::new(message);
        request
            .metadata_mut()
            .insert("kedge-client-id", "r".parse().unwrap());
        request
    }
    let server = serve();
    block_on(async {
        let mut client = FpcpClient::connect(format!("http://{}", server.grpc_address()))
            .await
            .unwrap();
        let mut messages = client
            .listen(as_red(WatchRequest::default()))
            .await
            .unwrap()
            .into_inner();
        let event = |id, attribute: &str| FpcpEventRequest {
            event_id: Some(id),
            attribute: Some(attribute.into()),
            interval: Some(10),
            ..FpcpEventRequest::default()
        };
        let refused = client
            .register_event(as_red(event(1, "/node")))
            .await
            .unwrap();
        assert!(
            refused
                .into_inner()
                .error_info()
                .contains("an operator may")
        );
        client.register_event(event(2, "/node")).await.unwrap();
        client
            .register_event(as_red(event(3, "/tenant")))
            .await
            .unwrap();
        for _ in 0..3 {
            let message = messages.message().await.unwrap().unwrap();
            assert!(
                matches!(message.kind, Some(fpcp_message::Kind::Notify(it)) if it.event_id() == 3)
            );
        }
    });
    server.stop();
}
