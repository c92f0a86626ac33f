//! Counts of what has become of messages.

use std::net::SocketAddr;
use std::time::Duration;

use kedge_model::proto::PfcpCount;
use pipeline_spec::Time;

use crate::wire::MsgType;
use crate::wire::fault::Fault;

/// This many refusals are logged in one second. The others are only counted.
const LOGGED: u32 = 10;

macro_rules! counts {
    ($($variant:ident $name:literal $meaning:literal)*) => {
        #[derive(Clone, Copy)]
        pub enum Count { $($variant),* }
        const COUNTS: &[(&str, &str)] = &[$(($name, $meaning)),*];
    };
}

counts! {
    Heartbeats "heartbeats" "heartbeat requests answered"
    RequestsAccepted "requests_accepted" "other requests carried out"
    RequestsRefused "requests_refused" "requests answered with an error cause"
    RequestsRepeated "requests_repeated" "retransmitted requests, answered as before"
    PeerNotAllowed "peer_not_allowed" "datagrams from outside [pfcp] peers"
    NotActive "not_active" "datagrams that came while the node was a standby, or was draining"
    QueueFull "queue_full" "datagrams that found no room to wait for the control thread"
    Malformed "malformed" "messages too broken to answer"
    WrongVersion "wrong_version" "messages of another PFCP version"
    UnknownMessage "unknown_message" "messages of a type that a user plane does not take"
    UnexpectedResponses "unexpected_responses" "responses to no request that is open"
    SessionsEstablished "sessions_established" "sessions established"
    SessionsDiscarded "sessions_discarded" "sessions deleted because their peer lost or released them"
    ReportsSent "reports_sent" "session and node reports sent"
    ReportsLost "reports_lost" "reports that were given up, or found no room to wait"
    Retransmissions "retransmissions" "reports and heartbeats sent again"
    PeerRestarts "peer_restarts" "times that a control plane had restarted"
    PeerFailures "peer_failures" "times that a control plane stopped answering heartbeats"
    KernelGpdusSent "kernel_gpdus_sent" "G-PDUs sent to a control plane through the kernel"
    KernelGpdusReceived "kernel_gpdus_received" "G-PDUs taken from a control plane through the kernel"
    KernelGpdusDropped "kernel_gpdus_dropped" "G-PDUs on the kernel's way that no rule was for"
    SendFailures "send_failures" "datagrams that the kernel would not send"
}

#[derive(Default)]
pub struct Counts {
    counts: [u64; COUNTS.len()],
    /// Until when the refusals logged so far count, and how many they are.
    logged: (Time, u32),
    pub last_refusal: Option<String>,
}

impl Counts {
    pub fn add(&mut self, count: Count) {
        self.add_many(count, 1);
    }

    pub fn add_many(&mut self, count: Count, more: usize) {
        self.counts[count as usize] += more as u64;
    }

    pub fn all(&self) -> Vec<PfcpCount> {
        let count = |(&(name, meaning), count): (&(&str, &str), u64)| PfcpCount {
            name: name.into(),
            count,
            meaning: meaning.into(),
        };
        COUNTS.iter().zip(self.counts).map(count).collect()
    }

    pub fn refusal(&mut self, now: Time, from: SocketAddr, request: MsgType, fault: &Fault) {
        self.add(Count::RequestsRefused);
        if now >= self.logged.0 {
            self.logged = (now + Duration::from_secs(1), 0);
        }
        let text = format!("{request:?} from {from}: {fault}");
        if self.logged.1 < LOGGED {
            self.logged.1 += 1;
            tracing::warn!("PFCP: refused {text}");
        }
        self.last_refusal = Some(text);
    }
}
