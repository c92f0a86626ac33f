//! All that the agent says to the world: replies, PFCP datagrams, notifications and mail to other
//! nodes. With a store, each is held back until the changes behind it are stored.

use kedge_core::cluster::Mail;
use kedge_model::Notice;
use kedge_model::proto::notification::Kind;
use kedge_pfcp::Datagram;
use prost::Message;

use super::now;
use super::queue::Responder;
use super::subscriptions::Subscribers;
use crate::agent::{Agent, PfcpSide};

type SendDatagram = Box<dyn Fn(&Datagram) -> bool + Send>;

/// FPC's output that waits for one change to be stored.
pub struct Output {
    replies: Vec<Responder>,
    notices: Vec<Notice>,
    mail: Vec<Mail>,
}

/// PFCP's output that waits for one group of writes. Its replies let the sockets go on.
#[derive(Default)]
pub struct PfcpOutput {
    replies: Vec<Responder>,
    datagrams: Vec<Datagram>,
}

impl PfcpOutput {
    /// Drops the datagrams, whose changes have been undone. PFCP's peers ask again.
    pub fn refuse(self, cause: &str) {
        (self.replies.into_iter()).for_each(|respond| respond(Some(cause)));
    }
}

pub struct Outbox {
    send: SendDatagram,
    subscribers: Subscribers,
    /// The replies to the jobs that have run since output was last collected.
    replies: Vec<Responder>,
    pfcp_replies: Vec<Responder>,
}

impl Outbox {
    pub fn new(send: SendDatagram, subscribers: Subscribers) -> Self {
        Self {
            send,
            subscribers,
            replies: Vec::new(),
            pfcp_replies: Vec::new(),
        }
    }

    pub fn hold_pfcp(&mut self, reply: Responder) {
        self.pfcp_replies.push(reply);
    }

    pub fn holds_pfcp(&self) -> bool {
        !self.pfcp_replies.is_empty()
    }

    pub fn collect_pfcp(&mut self, side: &mut PfcpSide<'_>) -> PfcpOutput {
        PfcpOutput {
            replies: std::mem::take(&mut self.pfcp_replies),
            datagrams: side.take_datagrams(),
        }
    }

    pub fn release_pfcp(&self, side: &mut PfcpSide<'_>, output: PfcpOutput) {
        let unsent = output.datagrams.iter().filter(|it| !(self.send)(it));
        side.note_send_failures(unsent.count());
        output.replies.into_iter().for_each(|respond| respond(None));
    }

    /// Sends PFCP's output at once, which only a node without a store may do.
    pub fn flush_pfcp(&mut self, side: &mut PfcpSide<'_>) {
        let output = self.collect_pfcp(side);
        self.release_pfcp(side, output);
    }

    pub fn hold(&mut self, reply: Responder) {
        self.replies.push(reply);
    }

    /// Sends FPC's replies at once, which only a node without a store may do.
    pub fn flush_replies(&mut self) {
        self.replies.drain(..).for_each(|respond| respond(None));
    }

    pub fn collect(&mut self, agent: &mut Agent) -> Output {
        Output {
            replies: std::mem::take(&mut self.replies),
            notices: agent.take_notifications(),
            mail: agent.take_mail(),
        }
    }

    /// Sends the output, and gives the part of it that is for the other nodes of a cluster.
    pub fn release(&self, agent: &Agent, mut output: Output) -> Vec<Mail> {
        output.replies.into_iter().for_each(|respond| respond(None));
        for notice in &output.notices {
            if let Some(error) = notice.error() {
                tracing::warn!("an operation failed after its reply: {error}");
            }
            if agent.site().is_some() {
                output.mail.push(Mail::Notice {
                    tenant: notice.tenant.clone(),
                    client: notice.client.clone(),
                    audience: notice.audience.clone(),
                    notification: notice.notification.encode_to_vec().into(),
                });
            }
        }
        self.subscribers.deliver(agent, output.notices);
        output.mail
    }

    /// Refuses the requests whose changes have been undone. Events and monitors' reports still
    /// hold and are sent.
    pub fn refuse(&self, agent: &Agent, mut output: Output, cause: &str) {
        (output.replies.into_iter()).for_each(|respond| respond(Some(cause)));
        output.notices.retain(|notice| {
            let kind = &notice.notification.kind;
            !matches!(kind, Some(Kind::ConfigResultNotification(_)))
        });
        self.subscribers.deliver(agent, output.notices);
    }

    /// Passes another node's notifications on to this one's streams, and the rest to the agent.
    pub fn receive(&self, agent: &mut Agent, mail: impl Iterator<Item = Mail>) {
        let mut notices = Vec::new();
        for mail in mail {
            let Mail::Notice {
                tenant,
                client,
                audience,
                notification,
            } = mail
            else {
                agent.receive_mail(now(), mail);
                continue;
            };
            let decoded = Message::decode(&notification[..]).ok();
            notices.extend(decoded.map(|notification| Notice {
                tenant,
                client,
                audience,
                notification,
            }));
        }
        self.subscribers.deliver(agent, notices);
    }

    pub fn close(&self) {
        self.subscribers.close();
    }
}

/// Packs mail into broadcasts that etcd takes.
pub fn pack(mail: &[Mail]) -> Vec<Vec<u8>> {
    let (mut broadcasts, most) = (Vec::<Vec<u8>>::new(), kedge_store::limits::MAIL_BYTES);
    for bytes in mail.iter().filter_map(|one| rmp_serde::to_vec(one).ok()) {
        match (broadcasts.last_mut(), bytes.len()) {
            (_, size) if size > most => {
                tracing::warn!("a message of {size} bytes is too large for other nodes");
            }
            (Some(last), size) if last.len() + size <= most => last.extend(bytes),
            _ => broadcasts.push(bytes),
        }
    }
    broadcasts
}

pub fn unpack(mut broadcast: &[u8]) -> impl Iterator<Item = Mail> {
    std::iter::from_fn(move || rmp_serde::from_read(&mut broadcast).ok())
}
