//! FPC's records in the store.

use kedge_core::store::Class;
use kedge_model::{Encoded, Id, Key, Kind, proto};
use pipeline_spec::Time;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Record {
    /// Slices, ACLs and routing.
    Trees(Encoded<proto::DataTrees>),
    Entity {
        tenant: Id,
        /// In a cluster, the DPN of the node that created the entity.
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
        port: Encoded<proto::FpcpPort, false>,
    },
    Monitor {
        owner: Owner,
        config: Encoded<proto::Monitor>,
    },
    DelayedMonitorRequest {
        owner: Owner,
        due: Time,
        request: MonitorCall,
    },
    DelayedRequest(Box<Delayed>),
    AppliedFile,
}

/// The client that has made a request about monitors, or that owns a monitor.
#[derive(Clone, Serialize, Deserialize)]
pub struct Owner {
    pub tenant: Id,
    pub client: Id,
    /// Whether the client may watch what all tenants share, such as the node's counters.
    pub is_operator: bool,
    /// In a cluster, the DPN of the node that received the request.
    pub dpn: Option<Id>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MonitorCall {
    Register(Encoded<proto::RegisterMonitorRequest>),
    Deregister(Encoded<proto::DeregisterMonitorRequest>),
    Probe(Encoded<proto::ProbeRequest>),
}

#[derive(Serialize, Deserialize)]
pub struct Delayed {
    pub tenant: Id,
    pub client: String,
    pub dpn: Option<Id>,
    pub is_bundle: bool,
    pub is_atomic: bool,
    pub received: Time,
    pub waiting: Vec<Encoded<proto::ConfigureRequest>>,
    pub results: Vec<Encoded<proto::ConfigureReply, false>>,
    pub in_scope: Option<Vec<Key>>,
}

macro_rules! bodies {
    ($($kind:ident)*) => {
        #[derive(Serialize, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        pub enum Body {
            $($kind(Encoded<proto::$kind>),)*
        }

        impl Body {
            pub fn new(kind: Kind, bytes: Vec<u8>) -> Self {
                match kind {
                    $(Kind::$kind => Self::$kind(Encoded::from_bytes(bytes)),)*
                }
            }

            pub fn into_parts(self) -> (Kind, Vec<u8>) {
                match self {
                    $(Self::$kind(message) => (Kind::$kind, message.into_bytes()),)*
                }
            }
        }
    };
}

bodies!(Tenant Domain DpnGroup Dpn Descriptor Action Policy PolicyGroup Vport Context);

impl kedge_core::store::Record for Record {
    fn class(&self) -> Class {
        match self {
            Self::Trees(_) => Class::Trees,
            Self::Entity { .. } => Class::Entity,
            Self::Cursors { .. } => Class::Cursors,
            Self::LogicalPort { .. } => Class::LogicalPort,
            Self::Monitor { .. } => Class::Monitor,
            Self::DelayedMonitorRequest { .. } => Class::DelayedMonitorRequest,
            Self::DelayedRequest(_) => Class::DelayedRequest,
            Self::AppliedFile => Class::AppliedFile,
        }
    }
}
