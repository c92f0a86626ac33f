//! `configure-bundles` (§5.2.3.2).

use kedge_model::proto::{
    BundleResult, ConfigureBundlesReply, ConfigureBundlesRequest, ConfigureReply, ErrorType,
    Outcome, RefScope,
};
use kedge_model::request::BUNDLES;
use kedge_model::{Error, FPC, Result, limits, yang};
use pipeline_spec::Time;

use super::Agent;

impl Agent {
    /// Call [`settle`](Self::settle) before the reply is sent.
    pub fn configure_bundles(
        &mut self,
        now: Time,
        mut request: ConfigureBundlesRequest,
    ) -> ConfigureBundlesReply {
        let body = check_bundles(&mut request).map_err(|error| error.at(BUNDLES));
        let strategy = Some(request.trans_strategy());
        match body.and_then(|body| self.batch(now, &body, request.bundles, strategy)) {
            Ok(batch) => self.start(now, batch, bundles_reply),
            Err(error) => error.into(),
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

fn bundles_reply(results: Vec<ConfigureReply>) -> ConfigureBundlesReply {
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
