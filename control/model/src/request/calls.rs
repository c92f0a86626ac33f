//! Requests about monitors and clients.

use std::borrow::Cow;

use super::{Reply, Request, member};
use crate::proto::{
    DeregisterClientRequest, DeregisterMonitorRequest, MonitorHeader, MonitorReply, Outcome,
    ProbeRequest, RegisterClientRequest, RegisterMonitorRequest,
};
use crate::yang::{self, Json};
use crate::{Error, FPC, Result};

const REGISTER: &str = "ietf-dmm-fpc:event_register";
const DEREGISTER: &str = "ietf-dmm-fpc:event_deregister";
const PROBE: &str = "ietf-dmm-fpc:probe";
const REGISTER_CLIENT: &str = "kedge:register-client";
const DEREGISTER_CLIENT: &str = "kedge:deregister-client";

#[derive(Clone, Debug, PartialEq)]
#[allow(clippy::large_enum_variant)]
pub enum MonitorRequest {
    Register(RegisterMonitorRequest),
    Deregister(DeregisterMonitorRequest),
    Probe(ProbeRequest),
}

#[derive(Clone, Debug, PartialEq)]
pub enum ClientRequest {
    Register(RegisterClientRequest),
    Deregister(DeregisterClientRequest),
}

impl MonitorRequest {
    /// The RPC's name, with its module.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Register(_) => REGISTER,
            Self::Deregister(_) => DEREGISTER,
            Self::Probe(_) => PROBE,
        }
    }

    pub fn header(&mut self) -> &mut MonitorHeader {
        match self {
            Self::Register(request) => request.header.get_or_insert_default(),
            Self::Deregister(request) => request.header.get_or_insert_default(),
            Self::Probe(request) => request.header.get_or_insert_default(),
        }
    }

    /// Runs [`yang::check`] on the request, and returns its encoded size.
    pub fn check(&mut self) -> Result<usize> {
        let encoded = match self {
            Self::Register(request) => yang::check(request, FPC),
            Self::Deregister(request) => yang::check(request, FPC),
            Self::Probe(request) => yang::check(request, FPC),
        };
        encoded.map(|bytes| bytes.len())
    }
}

impl ClientRequest {
    /// The RPC's name, with its module.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Register(_) => REGISTER_CLIENT,
            Self::Deregister(_) => DEREGISTER_CLIENT,
        }
    }
}

impl From<Error> for MonitorReply {
    fn from(error: Error) -> Self {
        Self {
            monitor_result: Some(Outcome::Err.into()),
            error_type_id: Some(error.type_id()),
            error_info: Some(error.to_string()),
            ..Self::default()
        }
    }
}

/// `None` if no top-level member is one of these RPCs.
pub(super) fn read(members: &[(Cow<'_, str>, Json<'_>)]) -> Option<Result<Request, Reply>> {
    let (rpc, body) = members
        .iter()
        .find_map(|(name, body)| Some((rpc(name, body)?, body)))?;
    let monitor = |request| Request::Monitor(Box::new(request));
    let request = match rpc {
        _ if members.len() > 1 => Err(Error::malformed("an operation cannot share its file")),
        REGISTER => yang::read(body, FPC)
            .map(MonitorRequest::Register)
            .map(monitor),
        DEREGISTER => yang::read(body, FPC)
            .map(MonitorRequest::Deregister)
            .map(monitor),
        PROBE => yang::read(body, FPC)
            .map(MonitorRequest::Probe)
            .map(monitor),
        REGISTER_CLIENT => yang::read(body, "kedge")
            .map(ClientRequest::Register)
            .map(Request::Client),
        _ => yang::read(body, "kedge")
            .map(ClientRequest::Deregister)
            .map(Request::Client),
    };
    Some(request.map_err(|error| match rpc.starts_with(FPC) {
        true => Reply::Monitor(rpc, error.at(rpc).into()),
        false => Reply::Client(rpc, error.at(rpc).into()),
    }))
}

fn rpc(name: &str, body: &Json<'_>) -> Option<&'static str> {
    // A RESTCONF body does not name its RPC, but its members tell. An operation's targets come
    // with an `op-type`, so bare targets are left to be refused as an operation without one.
    if matches!(name, "input" | "ietf-dmm-fpc:input") {
        let is_registration = ["monitor-id", "kedge:monitors"];
        let Json::Object(members) = body else {
            return None;
        };
        return match members
            .iter()
            .any(|(name, _)| is_registration.contains(&&**name))
        {
            true => Some(REGISTER),
            false => member(body, "monitors").map(|_| DEREGISTER),
        };
    }
    let all = [
        REGISTER,
        DEREGISTER,
        PROBE,
        REGISTER_CLIENT,
        DEREGISTER_CLIENT,
    ];
    all.into_iter().find(|rpc| {
        let local = rpc.split_once(':').map(|(_, local)| local);
        // The draft's two names with an underscore are often written with a hyphen.
        let spellings = [Some(*rpc), local].into_iter().flatten();
        spellings
            .into_iter()
            .any(|own| own == name || own.replace('_', "-") == name)
    })
}
