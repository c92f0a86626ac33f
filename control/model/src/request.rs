//! Request files, and the replies to them.

mod calls;

use serde_json::{Value, json};

pub use self::calls::{ClientRequest, MonitorRequest};
use crate::proto::{
    ConfigureBundlesReply, ConfigureBundlesRequest, ConfigureReply, ConfigureRequest, EditReply,
    EditRequest, ErrorType, MonitorReply, OpType, Outcome,
};
use crate::yang::{self, Json};
use crate::{Error, FPC, Result, limits, text};

pub const CONFIGURE: &str = "ietf-dmm-fpc:configure";
pub const BUNDLES: &str = "ietf-dmm-fpc:configure-bundles";

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Configure(Box<ConfigureRequest>),
    Bundles(ConfigureBundlesRequest),
    /// An edit of the data trees.
    Edit(Box<EditRequest>),
    Monitor(Box<MonitorRequest>),
    Client(ClientRequest),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Configure(Box<ConfigureReply>),
    Bundles(ConfigureBundlesReply),
    Edit(EditReply),
    /// This variant and the next carry the name of the RPC that they answer.
    Monitor(&'static str, MonitorReply),
    Client(&'static str, EditReply),
}

impl Request {
    /// Reads a request file. The error is the reply that refuses it.
    pub fn parse(file: &[u8]) -> Result<Self, Reply> {
        let unreadable = |error: Error| Reply::Configure(Box::new(error.into()));
        if file.len() > limits::FILE_BYTES {
            let error = Error::limit(limits::FILE_BYTES, "bytes in a request");
            return Err(unreadable(error));
        }
        let text = text::decode(file).map_err(|error| unreadable(Error::malformed(error)))?;
        Self::read(&Json::parse(&text).map_err(unreadable)?)
    }

    /// Whether it may change anything.
    pub fn is_change(&self) -> bool {
        let is_change = |op: &ConfigureRequest| op.op_type() != OpType::Query || op.delay() > 0;
        match self {
            Self::Configure(op) => is_change(op),
            Self::Bundles(all) => all.bundles.iter().any(is_change),
            Self::Monitor(request) => match &**request {
                MonitorRequest::Probe(own) => own.header.iter().any(|own| own.delay() > 0),
                _ => true,
            },
            Self::Edit(_) | Self::Client(_) => true,
        }
    }

    /// The top-level member says what the request is.
    pub fn read(json: &Json<'_>) -> Result<Self, Reply> {
        let members = match json {
            Json::Object(members) => &members[..],
            _ => &[],
        };
        if let Some(call) = calls::read(members) {
            return call;
        }
        let rpc = members.iter().find_map(|(name, body)| {
            let name = name.strip_prefix("ietf-dmm-fpc:").unwrap_or(name);
            match name {
                "input" => Some((member(body, "bundles").is_some(), body)),
                "configure" | "configure-bundles" => Some((name != "configure", body)),
                _ => None,
            }
        });
        let alone = || match members {
            [_] => Ok(()),
            _ => Err(Error::malformed("an operation cannot share its file")),
        };
        match rpc {
            Some((true, body)) => alone()
                .and_then(|()| yang::read(body, FPC))
                .map(Self::Bundles)
                .map_err(|error| Reply::Bundles(error.at(BUNDLES).into())),
            Some((false, body)) => alone()
                .and_then(|()| yang::read(body, FPC))
                .map(|request| Self::Configure(Box::new(request)))
                .map_err(|error| {
                    let mut reply = ConfigureReply::from(error.at(CONFIGURE));
                    reply.op_id = op_id(body);
                    Reply::Configure(Box::new(reply))
                }),
            None => read_trees(json).map_err(|error| Reply::Edit(error.into())),
        }
    }
}

fn read_trees(json: &Json<'_>) -> Result<Request> {
    let edit: EditRequest = yang::read(json, "")?;
    if edit == EditRequest::default() {
        return Err(Error::malformed("the request has no operation or data"));
    }
    Ok(Request::Edit(Box::new(edit)))
}

fn member<'a>(json: &'a Json<'a>, local: &str) -> Option<&'a Json<'a>> {
    let Json::Object(members) = json else {
        return None;
    };
    let mut members = members.iter();
    let found = members.find(|(name, _)| name.rsplit(':').next() == Some(local));
    found.map(|(_, value)| value)
}

fn op_id(body: &Json<'_>) -> Option<u64> {
    match member(body, "op-id")? {
        Json::Number(number) => Some(*number),
        Json::Text(text) => text.parse().ok(),
        _ => None,
    }
}

impl Reply {
    /// The RPC's output in RFC 7951 JSON, under the RPC's name.
    pub fn to_json(&self) -> Value {
        match self {
            Self::Configure(reply) => json!({ CONFIGURE: yang::write(&**reply, FPC) }),
            Self::Bundles(reply) => json!({ BUNDLES: yang::write(reply, FPC) }),
            Self::Edit(reply) => json!({ "kedge:edit": yang::write(reply, "kedge") }),
            Self::Monitor(rpc, reply) => json!({ *rpc: yang::write(reply, FPC) }),
            Self::Client(rpc, reply) => json!({ *rpc: yang::write(reply, "kedge") }),
        }
    }

    /// The path and the cause in one line, if the request or a part of it was refused.
    pub fn error(&self) -> Option<String> {
        match self {
            Self::Configure(reply) => reply.error_info.clone(),
            Self::Bundles(reply) => reply.error_info.clone(),
            Self::Edit(reply) | Self::Client(_, reply) => reply.error_info.clone(),
            Self::Monitor(_, reply) => reply.error_info.clone(),
        }
    }

    pub fn error_type(&self) -> Option<ErrorType> {
        let id = match self {
            Self::Configure(reply) => reply.error_type_id,
            Self::Bundles(reply) => reply.error_type_id,
            Self::Edit(reply) | Self::Client(_, reply) => reply.error_type_id,
            Self::Monitor(_, reply) => reply.error_type_id,
        };
        ErrorType::try_from(id? as i32).ok()
    }
}

impl EditReply {
    pub fn ok() -> Self {
        Self {
            result: Some(Outcome::Ok.into()),
            ..Self::default()
        }
    }
}

macro_rules! refusals {
    ($($reply:ty),*) => {$(
        impl From<Error> for $reply {
            fn from(error: Error) -> Self {
                let mut reply = Self::default();
                reply.set_result(Outcome::Err);
                reply.error_type_id = Some(error.type_id());
                reply.error_info = Some(error.to_string());
                reply
            }
        }
    )*};
}

refusals!(ConfigureReply, ConfigureBundlesReply, EditReply);
