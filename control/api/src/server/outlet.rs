//! All that the agent says to the world. With a store, it waits until what it tells of is stored.

use kedge_model::Notice;
use kedge_model::proto::notification::Kind;
use kedge_pfcp::Datagram;
use kedge_store::cluster::Mail;
use pipeline_spec::Time;
use prost::Message;

use super::now;
use super::pfcp::Sockets;
use super::subscriptions::Readers;
use crate::Agent;

/// Sends a job's reply, or else why what it did could not be stored.
pub type Answer = Box<dyn FnOnce(Option<&str>) + Send>;

pub struct Output {
    answers: Vec<Answer>,
    datagrams: Vec<Datagram>,
    notices: Vec<Notice>,
    mail: Vec<Mail>,
}

pub struct Outlet {
    pfcp: Sockets,
    readers: Readers,
    /// Of the data plane.
    pub last_event: Time,
}

impl Outlet {
    pub fn new(pfcp: Sockets, readers: Readers) -> Self {
        let last_event = Time(0);
        Self {
            pfcp,
            readers,
            last_event,
        }
    }

    pub fn collect(agent: &mut Agent, answers: &mut Vec<Answer>) -> Output {
        Output {
            answers: std::mem::take(answers),
            datagrams: agent.take_datagrams(),
            notices: agent.take_notifications(),
            mail: agent.take_mail(),
        }
    }

    /// Gives what is for the other nodes of a cluster.
    pub fn release(&mut self, agent: &mut Agent, mut output: Output) -> Vec<Mail> {
        output.answers.into_iter().for_each(|answer| answer(None));
        let unsent = output.datagrams.iter().filter(|own| !self.pfcp.send(own));
        agent.note_send_failures(unsent.count());
        for notice in &output.notices {
            if matches!(notice.notification.kind, Some(Kind::Event(_))) {
                self.last_event = now();
            }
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
        self.readers.deliver(agent, output.notices);
        output.mail
    }

    /// For the output of changes that have been undone. Events and reports still hold, and PFCP's
    /// peers ask again.
    pub fn refuse(&mut self, agent: &Agent, mut output: Output, cause: &str) {
        output
            .answers
            .into_iter()
            .for_each(|answer| answer(Some(cause)));
        let is_result = |own: &Notice| {
            matches!(
                own.notification.kind,
                Some(Kind::ConfigResultNotification(_))
            )
        };
        output.notices.retain(|own| !is_result(own));
        self.readers.deliver(agent, output.notices);
    }

    pub fn receive(&self, agent: &mut Agent, mail: Vec<Mail>) {
        let mut notices = Vec::new();
        for mail in mail {
            match mail {
                Mail::Notice {
                    tenant,
                    client,
                    audience,
                    notification,
                } => {
                    let decoded = Message::decode(&notification[..]).ok();
                    notices.extend(decoded.map(|notification| Notice {
                        tenant,
                        client,
                        audience,
                        notification,
                    }));
                }
                other => agent.receive_mail(now(), other),
            }
        }
        self.readers.deliver(agent, notices);
    }

    pub fn close(&self) {
        self.readers.close();
    }
}
