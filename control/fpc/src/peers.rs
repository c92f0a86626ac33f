//! Questions to the other nodes of a cluster. Every node has every entity, so all that it must ask
//! of another is whether a context is in force there, and what it has counted.

use std::collections::BTreeMap;

use kedge_core::cluster::Mail;
use kedge_model::{Error, Id, Result, Serial, limits};
use pipeline_spec::Time;

use crate::requests::Batch;

/// The most contexts or monitors in one question, so that its answer fits one message.
const PER_QUESTION: usize = 1000;

/// The contexts and the monitors to ask each DPN about.
pub type Topics = BTreeMap<Id, (Vec<Serial>, Vec<u64>)>;

#[derive(Default)]
pub struct Peers {
    pub outbox: Vec<Mail>,
    /// The inquiries that wait for answers, by number, and so by deadline.
    open: BTreeMap<u64, Inquiry>,
    last_number: u64,
    /// Requests that another DPN has refused. They are undone once the node may write.
    pub refused: Vec<Confirmation>,
}

/// Questions that belong together.
pub struct Inquiry {
    deadline: Time,
    /// The DPN of each question that is unanswered.
    pub awaited: Vec<Id>,
    pub purpose: Purpose,
}

pub enum Purpose {
    Confirm(Confirmation),
    /// To fetch counters. The function is called once they are in.
    Gather(Box<dyn FnOnce() + Send>),
}

impl Peers {
    /// Numbering from the time keeps an answer to the node's last run from fitting a question.
    pub fn new(now: Time) -> Self {
        Self {
            last_number: now.0,
            ..Self::default()
        }
    }

    pub fn check_room(&self) -> Result<()> {
        let limit = limits::UNCONFIRMED_REQUESTS;
        match self.open.len() + self.refused.len() < limit {
            true => Ok(()),
            false => Err(Error::limit(limit, "requests that wait for other nodes")),
        }
    }

    /// Sends the questions about `topics`, in the name of this `node`, and waits for their answers.
    pub fn ask(&mut self, now: Time, node: &str, topics: Topics, purpose: Purpose) {
        self.last_number += 1;
        let mut awaited = Vec::new();
        for (dpn, (contexts, monitors)) in topics {
            let contexts = contexts.chunks(PER_QUESTION).map(|own| (own, &[][..]));
            let monitors = monitors.chunks(PER_QUESTION).map(|own| (&[][..], own));
            for (contexts, monitors) in contexts.chain(monitors) {
                awaited.push(dpn.clone());
                self.outbox.push(Mail::Question {
                    number: self.last_number,
                    from: node.into(),
                    dpn: dpn.clone(),
                    contexts: contexts.to_vec(),
                    monitors: monitors.to_vec(),
                });
            }
        }
        let deadline = now + limits::ANSWER_TIME;
        self.open.insert(
            self.last_number,
            Inquiry {
                deadline,
                awaited,
                purpose,
            },
        );
    }

    /// Notes one answer of a DPN, and returns the inquiry if that answer was awaited.
    pub fn note_answer(&mut self, number: u64, dpn: &Id) -> Option<&mut Inquiry> {
        let inquiry = self.open.get_mut(&number)?;
        let position = inquiry.awaited.iter().position(|own| own == dpn)?;
        inquiry.awaited.swap_remove(position);
        Some(inquiry)
    }

    pub fn close(&mut self, number: u64) -> Option<Inquiry> {
        self.open.remove(&number)
    }

    pub fn pop_expired(&mut self, now: Time) -> Option<Inquiry> {
        let first = self.open.first_entry();
        Some(first.filter(|own| own.get().deadline <= now)?.remove())
    }
}

/// A request that is stored, and that other DPNs have yet to confirm.
pub struct Confirmation {
    pub batch: Box<Batch>,
    /// The earliest step that has failed.
    pub failure: Option<(usize, Error)>,
}

impl Confirmation {
    pub fn refuse(&mut self, dpn: &Id, context: Option<Serial>, error: Error) {
        let is_it =
            |(own, serial): &(Id, Serial)| own == dpn && context.is_none_or(|it| it == *serial);
        let mut steps = self.batch.unconfirmed.iter();
        let step = steps
            .position(|step| step.awaits.iter().any(is_it))
            .unwrap_or(0);
        if self
            .failure
            .as_ref()
            .is_none_or(|(earlier, _)| step < *earlier)
        {
            self.failure = Some((step, error));
        }
    }
}
