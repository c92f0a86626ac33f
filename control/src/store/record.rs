//! What is stored: MessagePack in the store, and JSON in a backup.
//!
//! MessagePack keeps a struct's fields by position. So a new field goes last and has a default,
//! here and in every type that a record holds. The fixtures in the tests notice any other change.

use std::marker::PhantomData;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use pipeline_spec::{Time, Usage};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Bytes, Class};
use crate::model::{Id, Kind};
use crate::yang::{self, Json, Model};
use crate::{FPC, pfcp, proto};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Record {
    /// Slices, ACLs and routing.
    Trees(Message<proto::DataTrees>),
    Entity {
        tenant: Id,
        /// In a cluster, the DPN of the node that created it.
        dpn: Option<Id>,
        body: Body,
    },
    /// Where the next searches for a free TEID and a free address start.
    Cursors {
        teid: u32,
        pools: Vec<(Id, String, u64)>,
    },
    LogicalPort {
        tenant: Id,
        port: Message<proto::FpcpPort, false>,
    },
    Monitor {
        owner: Owner,
        config: Message<proto::Monitor>,
    },
    DelayedMonitorRequest {
        owner: Owner,
        due: Time,
        request: MonitorCall,
    },
    DelayedRequest(Box<Delayed>),
    AppliedFile,
    /// A context's counters, uplink first.
    Usage([Usage; 2]),
    PfcpNode(pfcp::StoredNode),
    PfcpAssociation(Box<pfcp::StoredAssociation>),
    PfcpSession(Box<pfcp::StoredSession>),
}

/// Whom a monitor's request is from.
#[derive(Clone, Serialize, Deserialize)]
pub struct Owner {
    pub tenant: Id,
    pub client: Id,
    /// It may watch what all tenants share.
    pub is_operator: bool,
    /// In a cluster, that of the node which was asked.
    pub dpn: Option<Id>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MonitorCall {
    Register(Message<proto::RegisterMonitorRequest>),
    Deregister(Message<proto::DeregisterMonitorRequest>),
    Probe(Message<proto::ProbeRequest>),
}

#[derive(Serialize, Deserialize)]
pub struct Delayed {
    pub tenant: Id,
    pub client: String,
    pub dpn: Option<Id>,
    pub is_bundle: bool,
    pub is_atomic: bool,
    pub received: Time,
    pub waiting: Vec<Message<proto::ConfigureRequest>>,
    pub results: Vec<Message<proto::ConfigureReply, false>>,
    pub in_scope: Option<Vec<crate::model::Key>>,
}

macro_rules! bodies {
    ($($kind:ident)*) => {
        #[derive(Serialize, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        pub enum Body {
            $($kind(Message<proto::$kind>),)*
        }

        impl Body {
            pub fn new(kind: Kind, bytes: Vec<u8>) -> Self {
                match kind {
                    $(Kind::$kind => Self::$kind(Message(bytes, PhantomData)),)*
                }
            }

            pub fn into_parts(self) -> (Kind, Vec<u8>) {
                match self {
                    $(Self::$kind(message) => (Kind::$kind, message.0),)*
                }
            }
        }
    };
}

bodies!(Tenant Domain DpnGroup Dpn Descriptor Action Policy PolicyGroup Vport Context);

impl Record {
    pub fn class(&self) -> Class {
        match self {
            Self::Trees(_) => Class::Trees,
            Self::Entity { .. } => Class::Entity,
            Self::Cursors { .. } => Class::Cursors,
            Self::LogicalPort { .. } => Class::LogicalPort,
            Self::Monitor { .. } => Class::Monitor,
            Self::DelayedMonitorRequest { .. } => Class::DelayedMonitorRequest,
            Self::DelayedRequest(_) => Class::DelayedRequest,
            Self::AppliedFile => Class::AppliedFile,
            Self::Usage(_) => Class::Usage,
            Self::PfcpNode(_) => Class::PfcpNode,
            Self::PfcpAssociation(_) => Class::PfcpAssociation,
            Self::PfcpSession(_) => Class::PfcpSession,
        }
    }

    pub fn encode(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(512);
        rmp_serde::encode::write(&mut bytes, self).expect("memory takes any record");
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        rmp_serde::from_slice(bytes).map_err(|error| error.to_string())
    }
}

/// An encoded protobuf message. A backup has it as a request file would, or, if no request could
/// hold it, in Base64.
pub struct Message<M, const IS_YANG: bool = true>(Vec<u8>, PhantomData<M>);

impl<M: Model, const IS_YANG: bool> Message<M, IS_YANG> {
    pub fn new(message: &M) -> Self {
        Self(message.encode_to_vec(), PhantomData)
    }

    pub fn get(&self) -> crate::Result<M> {
        M::decode(&*self.0).map_err(crate::Error::malformed)
    }
}

impl<M: Model, const IS_YANG: bool> Serialize for Message<M, IS_YANG> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match (out.is_human_readable(), IS_YANG) {
            (false, _) => out.serialize_bytes(&self.0),
            (true, false) => out.serialize_str(&BASE64_STANDARD.encode(&self.0)),
            (true, true) => {
                let message = self.get().map_err(serde::ser::Error::custom)?;
                yang::write(&message, FPC).serialize(out)
            }
        }
    }
}

impl<'de, M: Model, const IS_YANG: bool> Deserialize<'de> for Message<M, IS_YANG> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if !input.is_human_readable() {
            return Ok(Self(serde_bytes::deserialize(input)?, PhantomData));
        }
        let message = if IS_YANG {
            let text = serde_json::Value::deserialize(input)?.to_string();
            Json::parse(&text).and_then(|json| yang::read(&json, FPC))
        } else {
            let bytes = BASE64_STANDARD.decode(String::deserialize(input)?);
            Self(bytes.map_err(D::Error::custom)?, PhantomData).get()
        };
        message.map(|own| Self::new(&own)).map_err(D::Error::custom)
    }
}
