//! What the gRPC services share: who is calling, and the way to the control thread.

use kedge_fpc::{Caller, Serving};
use kedge_model::Error;
use pipeline_spec::Time;
use tonic::{Request, Response, Status};

use crate::control::{Handle, Unavailable};

pub type Answer<T> = Result<Response<T>, Status>;

impl From<Unavailable> for Status {
    fn from(why: Unavailable) -> Self {
        match why {
            Unavailable::Busy => Self::resource_exhausted(why.to_string()),
            Unavailable::Stopped | Unavailable::Unstored(_) => Self::unavailable(why.to_string()),
        }
    }
}

/// Metadata by which an operator has a call treated as one of that client.
const ACTING_AS: &str = "kedge-client-id";

pub fn caller<I>(request: &Request<I>) -> Result<Caller, Status> {
    let known = request
        .extensions()
        .get()
        .cloned()
        .unwrap_or(Caller::Operator);
    let Some(client) = request.metadata().get(ACTING_AS) else {
        return Ok(known);
    };
    match client.to_str() {
        Ok(client) => Ok(Caller::ActingAs(Box::new(known), client.into())),
        Err(_) => Err(Status::invalid_argument(format!(
            "{ACTING_AS} must be ASCII"
        ))),
    }
}

#[derive(Clone)]
pub struct Service(pub Handle);

impl Service {
    /// Reads what belongs to the whole node, if the caller may.
    pub async fn run_as_operator<I: Send + 'static, O: Send + 'static>(
        &self,
        request: Request<I>,
        work: fn(&crate::Agent, I) -> Result<O, Error>,
    ) -> Answer<O> {
        let (caller, request) = (caller(&request)?, request.into_inner());
        let done = self.0.call(move |agent, _| {
            agent.serving(&caller).operator()?;
            work(agent, request)
        });
        Ok(Response::new(done.await??))
    }

    pub async fn run<I: Send + 'static, O: Send + 'static>(
        &self,
        request: Request<I>,
        work: fn(&mut Serving<'_>, Time, I) -> Result<O, Error>,
    ) -> Answer<O> {
        let (caller, request) = (caller(&request)?, request.into_inner());
        let reply =
            (self.0).call(move |agent, now| work(&mut agent.serving(&caller), now, request));
        Ok(Response::new(reply.await??))
    }

    /// [`run`](Self::run) for work that may change anything.
    pub async fn change<I: Send + 'static, O: Send + 'static>(
        &self,
        request: Request<I>,
        work: fn(&mut Serving<'_>, Time, I) -> O,
    ) -> Answer<O> {
        let (caller, request) = (caller(&request)?, request.into_inner());
        let reply =
            (self.0).change(move |agent, now| work(&mut agent.serving(&caller), now, request));
        Ok(Response::new(reply.await?))
    }
}
