//! Where the front ends listen, and for whom.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use kedge_store::StoreError;

use crate::Health;
use crate::net::{Listener, Tls};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const GRPC: SocketAddr = SocketAddr::new(LOOPBACK, 50051);
/// OpenDaylight's port, which its clients expect.
const RESTCONF: SocketAddr = SocketAddr::new(LOOPBACK, 8181);
const METRICS: SocketAddr = SocketAddr::new(LOOPBACK, 9152);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {address}: {cause}; set another address for `{key}` in [control]")]
    Listen {
        key: &'static str,
        address: SocketAddr,
        cause: io::Error,
    },
    #[error(
        "`{key}` in [control] is {address}, which is beyond loopback, so anyone who reaches it \
         would control the node; set [control.tls], or else \
         `allow_unauthenticated_remote_clients = true`"
    )]
    Exposed {
        key: &'static str,
        address: SocketAddr,
    },
    #[error("cannot start the agent's threads: {0}")]
    Thread(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The address of a listener that a node can do without.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Optional {
    /// It listens on loopback, at the usual port or else at a free one.
    #[default]
    Default,
    At(SocketAddr),
    Off,
}

#[derive(Clone, Debug)]
pub struct Listen {
    pub grpc: SocketAddr,
    pub restconf: Optional,
    pub metrics: Optional,
    /// What the probes report, over HTTP and gRPC.
    pub health: Health,
    /// It applies to gRPC and RESTCONF.
    pub tls: Option<Tls>,
    /// Lets gRPC and RESTCONF listen beyond loopback without TLS.
    pub allow_unauthenticated: bool,
    /// The names, besides `localhost`, by which RESTCONF may be called without TLS.
    pub host_names: Vec<String>,
    /// PFCP is off if it has no address.
    pub pfcp: Vec<SocketAddr>,
    pub pfcp_settings: kedge_pfcp::Settings,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            grpc: GRPC,
            restconf: Optional::Default,
            metrics: Optional::Default,
            health: Health::default(),
            tls: None,
            allow_unauthenticated: false,
            host_names: Vec::new(),
            pfcp: Vec::new(),
            pfcp_settings: Default::default(),
        }
    }
}

impl Listen {
    /// Refuses to give control of the node to the network unasked.
    pub fn check(&self) -> Result<(), StartError> {
        let restconf = match self.restconf {
            Optional::At(address) => address,
            Optional::Default | Optional::Off => RESTCONF,
        };
        for (key, address) in [("grpc", self.grpc), ("restconf", restconf)] {
            let is_local = address.ip().to_canonical().is_loopback();
            if !is_local && self.tls.is_none() && !self.allow_unauthenticated {
                return Err(StartError::Exposed { key, address });
            }
        }
        Ok(())
    }

    /// Binds the listeners of gRPC and RESTCONF.
    pub(crate) async fn bind(&self) -> Result<(Listener, Option<Listener>), StartError> {
        self.check()?;
        let grpc = bind("grpc", self.grpc, &self.tls).await?;
        let restconf = self.restconf.bind("restconf", RESTCONF, &self.tls).await?;
        Ok((grpc, restconf))
    }

    /// This listener has no TLS, since probes have no certificate.
    pub(crate) async fn bind_metrics(&self) -> Result<Option<Listener>, StartError> {
        self.metrics.bind("metrics", METRICS, &None).await
    }
}

impl Optional {
    async fn bind(
        self,
        key: &'static str,
        usual: SocketAddr,
        tls: &Option<Tls>,
    ) -> Result<Option<Listener>, StartError> {
        Ok(Some(match self {
            Self::Off => return Ok(None),
            Self::At(address) => bind(key, address, tls).await?,
            Self::Default => match bind(key, usual, tls).await {
                Ok(listener) => listener,
                Err(_) => {
                    let listener = bind(key, (LOOPBACK, 0).into(), tls).await?;
                    let address = listener.address;
                    tracing::warn!("{usual} is taken, so `{key}` listens at {address}");
                    listener
                }
            },
        }))
    }
}

async fn bind(
    key: &'static str,
    address: SocketAddr,
    tls: &Option<Tls>,
) -> Result<Listener, StartError> {
    let listener = Listener::bind(address, tls.clone()).await;
    listener.map_err(|cause| StartError::Listen {
        key,
        address,
        cause,
    })
}
