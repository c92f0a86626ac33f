//! A request's body, held to the limits on its time and on the memory of all unfinished bodies.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use kedge_model::{Error, limits};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, sleep_until};
use tonic::Status;

/// Each connection has this much outside its listener's budget, so that no number of large bodies
/// keeps a small one out.
const CONNECTION_BYTES: usize = 64 << 10;

/// The bytes that a connection's bodies may still take: first its own, and then its listener's.
#[derive(Clone)]
pub struct Budget([Arc<Semaphore>; 2]);

impl Budget {
    pub fn new(listener: Arc<Semaphore>) -> Self {
        Self([Semaphore::new(CONNECTION_BYTES).into(), listener])
    }
}

/// It holds its share of the budget until it is dropped.
pub struct RequestBody {
    body: Incoming,
    budget: Budget,
    shares: [Option<OwnedSemaphorePermit>; 2],
    /// When the body first had to be waited for.
    began: Option<Instant>,
    /// It is set only while waiting, so that a body which has already arrived costs no timer.
    timer: Option<Pin<Box<Sleep>>>,
}

impl RequestBody {
    pub fn new(body: Incoming, budget: &Budget) -> Self {
        Self {
            body,
            budget: budget.clone(),
            shares: [None, None],
            began: None,
            timer: None,
        }
    }

    fn charge(&mut self, bytes: usize) -> Result<(), Status> {
        for (budget, share) in self.budget.0.iter().zip(&mut self.shares) {
            if let Ok(more) = budget.clone().try_acquire_many_owned(bytes as u32) {
                match share {
                    Some(share) => share.merge(more),
                    None => *share = Some(more),
                }
                return Ok(());
            }
        }
        Err(Error::limit(limits::BODIES_BYTES, "bytes of bodies in progress").into())
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    /// `DeadlineExceeded` is a client that is too slow, and `ResourceExhausted` a spent budget.
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            self.timer = None;
            return Poll::Ready(frame.map(|frame| {
                let frame = frame.map_err(|error| Status::from_error(error.into()))?;
                self.charge(frame.data_ref().map_or(0, Bytes::len))?;
                Ok(frame)
            }));
        }
        let end = *self.began.get_or_insert_with(Instant::now) + limits::BODY_TIME;
        let timer = || Box::pin(sleep_until(end.min(Instant::now() + limits::STALL)));
        ready!(self.timer.get_or_insert_with(timer).as_mut().poll(context));
        let cause = match Instant::now() < end {
            true => format!("the request's body stalled for {:?}", limits::STALL),
            false => format!("the body took over {:?}", limits::BODY_TIME),
        };
        Poll::Ready(Some(Err(Status::deadline_exceeded(cause))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
