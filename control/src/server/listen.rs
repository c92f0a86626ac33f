//! Where the front ends listen, and for whom.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{Listener, StartError, Tls};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const GRPC: SocketAddr = SocketAddr::new(LOOPBACK, 50051);
/// OpenDaylight's port, which its clients expect.
const RESTCONF: SocketAddr = SocketAddr::new(LOOPBACK, 8181);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Restconf {
    /// On loopback: at the usual port, or at a free one if that is taken.
    #[default]
    Default,
    At(SocketAddr),
    Off,
}

#[derive(Clone, Debug)]
pub struct Listen {
    pub grpc: SocketAddr,
    pub restconf: Restconf,
    /// For both front ends.
    pub tls: Option<Tls>,
    /// Lets them listen beyond loopback without TLS.
    pub allow_unauthenticated: bool,
    /// The names, besides `localhost`, by which RESTCONF may be called without TLS.
    pub host_names: Vec<String>,
    /// PFCP is off without any.
    pub pfcp: Vec<SocketAddr>,
    pub pfcp_settings: crate::pfcp::Settings,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            grpc: GRPC,
            restconf: Restconf::Default,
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
            Restconf::At(address) => address,
            Restconf::Default | Restconf::Off => RESTCONF,
        };
        for (key, address) in [("grpc", self.grpc), ("restconf", restconf)] {
            let is_local = address.ip().to_canonical().is_loopback();
            if !is_local && self.tls.is_none() && !self.allow_unauthenticated {
                return Err(StartError::Exposed { key, address });
            }
        }
        Ok(())
    }

    /// The listeners of gRPC and RESTCONF.
    pub(super) async fn bind(&self) -> Result<(Listener, Option<Listener>), StartError> {
        self.check()?;
        let bind = async |key, address| {
            let listener = Listener::bind(address, self.tls.clone()).await;
            listener.map_err(|cause| StartError::Listen {
                key,
                address,
                cause,
            })
        };
        let grpc = bind("grpc", self.grpc).await?;
        let restconf = match self.restconf {
            Restconf::Off => return Ok((grpc, None)),
            Restconf::At(address) => bind("restconf", address).await?,
            Restconf::Default => match bind("restconf", RESTCONF).await {
                Ok(listener) => listener,
                Err(_) => {
                    let listener = bind("restconf", (LOOPBACK, 0).into()).await?;
                    let address = listener.address()?;
                    tracing::warn!("{RESTCONF} is taken, so RESTCONF listens at {address}");
                    listener
                }
            },
        };
        Ok((grpc, Some(restconf)))
    }
}
