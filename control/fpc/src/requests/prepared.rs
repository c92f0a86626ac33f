//! The checks of a request that need no state, and so can run on any thread.

use kedge_model::proto::{
    BundleResult, ConfigureBundlesReply, ConfigureBundlesRequest, ConfigureReply, ConfigureRequest,
    ErrorType, Outcome, RefScope,
};
use kedge_model::request::{BUNDLES, CONFIGURE};
use kedge_model::{Error, FPC, Request, Result, limits, yang};

use super::reply_cache::Digest;

/// What is kept of the encoded form of a request that has passed its checks.
#[derive(Clone, Copy)]
pub struct Body {
    pub bytes: usize,
    pub digest: Digest,
}

/// A request whose values are checked and in canonical form. For a large operation that is a third
/// of the work.
pub struct Prepared {
    pub(crate) request: Request,
    /// The outcome, for an operation or a bundle. Other requests are checked when they run.
    pub(crate) body: Option<Result<Body>>,
}

impl From<Request> for Prepared {
    fn from(mut request: Request) -> Self {
        let body = match &mut request {
            Request::Configure(op) => Some(Body::of_operation(op)),
            Request::Bundles(all) => Some(Body::of_bundle(all)),
            _ => None,
        };
        Self { request, body }
    }
}

impl Prepared {
    pub fn request(&self) -> &Request {
        &self.request
    }
}

impl Body {
    pub fn of_operation(op: &mut ConfigureRequest) -> Result<Self> {
        let encoded = yang::check(op, FPC);
        encoded.map(Self::new).map_err(|error| error.at(CONFIGURE))
    }

    pub fn of_bundle(all: &mut ConfigureBundlesRequest) -> Result<Self> {
        check_bundles(all)
            .map(Self::new)
            .map_err(|error| error.at(BUNDLES))
    }

    fn new(encoded: Vec<u8>) -> Self {
        Self {
            bytes: encoded.len(),
            digest: Digest::of(encoded),
        }
    }
}

/// Puts the operations in order, and returns the encoded request.
fn check_bundles(request: &mut ConfigureBundlesRequest) -> Result<Vec<u8>> {
    if request.bundles.len() > limits::OPERATIONS_PER_BUNDLE {
        return Err(Error::limit(
            limits::OPERATIONS_PER_BUNDLE,
            "operations in a bundle",
        ));
    }
    let body = yang::check(request, FPC)?;
    request.bundles.sort_by_key(|op| op.op_id);
    let client = request.bundles.iter().find_map(|op| op.client_id.clone());
    let highest = request.highest_op_ref_scope;
    for op in &mut request.bundles {
        let at = |error: Error, leaf| Err(error.at(leaf).at_entry("bundles", "op-id", op.op_id()));
        if op.client_id.is_some() && op.client_id != client {
            return at(Error::invalid("a bundle has one client"), "client-id");
        }
        let rank = |scope: Option<i32>| scope.map(|scope| scope.min(RefScope::Storage.into()));
        if highest.is_some() && rank(op.op_ref_scope) > rank(highest) {
            return at(
                Error::invalid("it is above highest-op-ref-scope"),
                "op-ref-scope",
            );
        }
        op.op_ref_scope = op.op_ref_scope.or(highest);
    }
    Ok(body)
}

/// The reply to `configure-bundles` (§5.2.3.2).
pub fn bundles_reply(results: Vec<ConfigureReply>) -> ConfigureBundlesReply {
    let mut reply = ConfigureBundlesReply::default();
    reply.set_result(Outcome::Ok);
    for mut body in results {
        if body.result() != Outcome::Ok && body.error_type_id() != ErrorType::Aborted as u32 {
            (reply.result, reply.error_type_id) = (body.result, body.error_type_id);
            reply.error_info.clone_from(&body.error_info);
        }
        reply.bundles.push(BundleResult {
            result: body.result.take(),
            body: Some(body),
        });
    }
    reply
}
