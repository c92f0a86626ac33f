//! Streams of notifications. Each has a bounded queue of its own, so a slow reader holds up nobody,
//! and what it loses is only its own.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Waker};

use kedge_fpc::Caller;
use kedge_model::proto::notification::Kind;
use kedge_model::proto::{Gap, Notification, WatchRequest};
use kedge_model::{Error, Notice, Result, limits, yang};
use prost::Message;
use tokio_stream::Stream;

use crate::Agent;

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
struct Queue {
    /// Each with its encoded size.
    notices: VecDeque<(Arc<Notice>, usize)>,
    bytes: usize,
    /// Those that were dropped from the front since the last read.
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
        let mut queue = locked(&self.0);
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

struct Reader {
    /// `None` reads everything.
    client: Option<String>,
    queue: Weak<Mutex<Queue>>,
}

#[derive(Clone, Default)]
pub struct Readers(Arc<Mutex<Vec<Reader>>>);

impl Readers {
    pub fn add(
        &self,
        agent: &mut Agent,
        caller: &Caller,
        mut request: WatchRequest,
    ) -> Result<Subscription> {
        yang::check(&mut request, "kedge")?;
        agent.serving(caller).claim(&mut request.client_id)?;
        let mut readers = locked(&self.0);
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
        readers.push(Reader {
            client: request.client_id,
            queue: Arc::downgrade(&queue),
        });
        Ok(Subscription(queue))
    }

    /// A client's tenant is looked up each time, so a stream follows a change of its binding.
    pub fn deliver(&self, agent: &Agent, notices: Vec<Notice>) {
        let mut readers = locked(&self.0);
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
            let mut queue = locked(&queue);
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
        for queue in locked(&self.0)
            .drain(..)
            .filter_map(|reader| reader.queue.upgrade())
        {
            let mut queue = locked(&queue);
            queue.is_closed = true;
            queue.wake();
        }
    }
}
