//! Streams of notifications. Each has a bounded queue of its own, so a slow reader holds up nobody,
//! and what it loses is only its own.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use kedge_fpc::Caller;
use kedge_model::proto::notification::Kind;
use kedge_model::proto::{Gap, Notification, WatchRequest};
use kedge_model::{Error, Notice, Result, limits, yang};
use parking_lot::Mutex;
use prost::Message;
use tokio_stream::Stream;

use crate::Agent;

#[derive(Default)]
struct Queue {
    /// Each notice comes with its encoded size.
    notices: VecDeque<(Arc<Notice>, usize)>,
    bytes: usize,
    /// How many were dropped from the front since the last read.
    lost: u64,
    is_closed: bool,
    reader: Option<Waker>,
}

impl Queue {
    fn push(&mut self, notice: &Arc<Notice>, bytes: usize) {
        while (self.notices.len() >= limits::NOTIFICATIONS
            || self.bytes + bytes > limits::NOTIFICATION_BYTES)
            && self.pop().is_some()
        {
            self.lost += 1;
        }
        self.bytes += bytes;
        self.notices.push_back((notice.clone(), bytes));
    }

    fn pop(&mut self) -> Option<Arc<Notice>> {
        let (notice, bytes) = self.notices.pop_front()?;
        self.bytes -= bytes;
        Some(notice)
    }

    fn wake(&mut self) {
        self.reader.take().into_iter().for_each(Waker::wake);
    }
}

/// A reader that falls behind loses the oldest, and reads a gap in their place. The stream ends
/// when the node stops.
pub struct Subscription(Arc<Mutex<Queue>>);

impl Stream for Subscription {
    type Item = Arc<Notice>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Arc<Notice>>> {
        let mut queue = self.0.lock();
        let lost = std::mem::take(&mut queue.lost);
        if lost > 0 {
            let kind = Some(Kind::Gap(Gap { lost }));
            return Poll::Ready(Some(Arc::new(Notice {
                tenant: None,
                client: None,
                audience: None,
                notification: Notification { kind },
            })));
        }
        match queue.pop() {
            None if !queue.is_closed => {
                queue.reader = Some(context.waker().clone());
                Poll::Pending
            }
            notice => Poll::Ready(notice),
        }
    }
}

struct Subscriber {
    /// A subscriber without a client reads everything.
    client: Option<String>,
    queue: Weak<Mutex<Queue>>,
}

#[derive(Clone, Default)]
pub struct Subscribers(Arc<Mutex<Vec<Subscriber>>>);

impl Subscribers {
    pub fn add(
        &self,
        agent: &mut Agent,
        caller: &Caller,
        mut request: WatchRequest,
    ) -> Result<Subscription> {
        yang::check(&mut request, "kedge")?;
        agent.serving(caller).claim(&mut request.client_id)?;
        let mut readers = self.0.lock();
        readers.retain(|reader| reader.queue.strong_count() > 0);
        if let Some(client) = &request.client_id {
            let tenant = agent.tenant_of(client);
            let clients = readers.iter().flat_map(|reader| &reader.client);
            let count = clients
                .filter(|other| agent.tenant_of(other) == tenant)
                .count();
            agent.check_subscriptions(&tenant, count + 1)?;
        }
        if readers.len() >= limits::SUBSCRIPTIONS {
            return Err(Error::limit(
                limits::SUBSCRIPTIONS,
                "streams of notifications",
            ));
        }
        let queue = Arc::default();
        readers.push(Subscriber {
            client: request.client_id,
            queue: Arc::downgrade(&queue),
        });
        Ok(Subscription(queue))
    }

    /// A client's tenant is looked up each time, so a stream follows a change of its binding.
    pub fn deliver(&self, agent: &Agent, notices: Vec<Notice>) {
        let mut readers = self.0.lock();
        if readers.is_empty() || notices.is_empty() {
            return;
        }
        let sized = |notice: Notice| (notice.notification.encoded_len(), Arc::new(notice));
        let notices: Vec<_> = notices.into_iter().map(sized).collect();
        readers.retain(|reader| {
            let Some(queue) = reader.queue.upgrade() else {
                return false;
            };
            let who = reader
                .client
                .as_ref()
                .map(|client| (agent.tenant_of(client), client));
            let mut queue = queue.lock();
            for (bytes, notice) in &notices {
                if who
                    .as_ref()
                    .is_none_or(|(tenant, client)| notice.is_for(tenant, client))
                {
                    queue.push(notice, *bytes);
                    queue.wake();
                }
            }
            true
        });
    }

    pub fn close(&self) {
        for queue in self
            .0
            .lock()
            .drain(..)
            .filter_map(|reader| reader.queue.upgrade())
        {
            let mut queue = queue.lock();
            queue.is_closed = true;
            queue.wake();
        }
    }
}
