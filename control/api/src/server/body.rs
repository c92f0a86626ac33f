//! A request's body that fails when its client stops sending it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use kedge_model::limits;
use tokio::time::{Sleep, sleep};
use tonic::Status;

pub(crate) struct Timed {
    body: Incoming,
    /// Set only while waiting, so that a body which is there already costs no timer.
    pause: Option<Pin<Box<Sleep>>>,
}

impl From<Incoming> for Timed {
    fn from(body: Incoming) -> Self {
        Self { body, pause: None }
    }
}

impl Body for Timed {
    type Data = Bytes;
    /// `DeadlineExceeded` is a stall.
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            self.pause = None;
            return Poll::Ready(frame).map_err(|error| Status::from_error(error.into()));
        }
        let pause = (self.pause).get_or_insert_with(|| Box::pin(sleep(limits::STALL)));
        ready!(pause.as_mut().poll(context));
        let cause = format!("the request's body stalled for {:?}", limits::STALL);
        Poll::Ready(Some(Err(Status::deadline_exceeded(cause))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
