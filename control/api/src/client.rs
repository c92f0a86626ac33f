//! A blocking gRPC client, for the command line.

mod inspector;

use std::path::PathBuf;
use std::time::Duration;

use kedge_model::proto::agent_client::AgentClient;
use kedge_model::proto::store_client::StoreClient;
use kedge_model::{ClientRequest, MonitorRequest, Reply, Request, proto};
use tokio::runtime::Runtime;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Response, Status};

use crate::net::{BadPem, client_pem};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A node that does not answer an HTTP/2 ping for this long is given up, however long a call is.
const PING_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("cannot reach a node at {endpoint}: {cause}")]
    Connect { endpoint: String, cause: String },
    #[error(transparent)]
    Credentials(#[from] BadPem),
    #[error("{}", describe(.0))]
    Call(Box<Status>),
}

fn describe(status: &Status) -> String {
    match std::error::Error::source(status) {
        Some(source) => format!("the connection to the node failed: {}", root_cause(source)),
        None if status.message().is_empty() => status.code().description().to_owned(),
        None => status.message().to_owned(),
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

impl From<Status> for ClientError {
    fn from(status: Status) -> Self {
        Self::Call(Box::new(status))
    }
}

/// The paths of a client's PEM files.
pub struct Credentials {
    /// The authorities that vouch for the node.
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Credentials {
    fn load(&self) -> Result<ClientTlsConfig, BadPem> {
        let pem = client_pem(&self.ca, Some((&self.certificate, &self.key)))?;
        let (certificate, key) = pem.identity.unwrap_or_default();
        Ok(ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(pem.ca))
            .identity(Identity::from_pem(certificate, key))
            .timeout(CONNECT_TIMEOUT))
    }
}

pub struct Client {
    runtime: Runtime,
    channel: Channel,
}

impl Client {
    /// `endpoint` is `http://HOST:PORT`, or just `HOST:PORT`.
    pub fn connect(endpoint: &str) -> Result<Self, ClientError> {
        Self::connect_as(endpoint, None)
    }

    /// With credentials, `endpoint` is `https://HOST:PORT`, or just `HOST:PORT`.
    pub fn connect_as(
        endpoint: &str,
        credentials: Option<&Credentials>,
    ) -> Result<Self, ClientError> {
        let failed = |error: &dyn std::error::Error| ClientError::Connect {
            endpoint: endpoint.to_owned(),
            cause: root_cause(error),
        };
        let (scheme, otherwise) = match credentials {
            Some(_) => ("https", "with a certificate, the scheme must be https"),
            None => ("http", "without a certificate, the scheme must be http"),
        };
        let (given, address) = endpoint.split_once("://").unwrap_or((scheme, endpoint));
        if !given.eq_ignore_ascii_case(scheme) {
            return Err(failed(&std::io::Error::other(otherwise)));
        }
        let mut target = Endpoint::from_shared(format!("{scheme}://{address}"))
            .map_err(|error| failed(&error))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_TIMEOUT)
            .keep_alive_timeout(PING_TIMEOUT);
        if let Some(credentials) = credentials {
            let host = target.uri().host().unwrap_or_default();
            let tls = credentials
                .load()?
                .domain_name(host.trim_matches(['[', ']']));
            target = target.tls_config(tls).map_err(|error| failed(&error))?;
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| failed(&error))?;
        let channel = runtime.block_on(target.connect());
        let channel = channel.map_err(|error| failed(&error))?;
        Ok(Self { runtime, channel })
    }

    fn agent(&self) -> AgentClient<Channel> {
        AgentClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    fn wait<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, ClientError> {
        Ok(self.runtime.block_on(call)?.into_inner())
    }

    pub fn apply(&self, request: Request) -> Result<Reply, ClientError> {
        let mut agent = self.agent();
        Ok(match request {
            Request::Configure(op) => Reply::Configure(self.wait(agent.configure(*op))?.into()),
            Request::Bundles(ops) => Reply::Bundles(self.wait(agent.configure_bundles(ops))?),
            Request::Edit(edit) => Reply::Edit(self.wait(agent.edit(*edit))?),
            Request::Monitor(request) => {
                let name = request.name();
                let reply = match *request {
                    MonitorRequest::Register(it) => self.wait(agent.register_monitor(it)),
                    MonitorRequest::Deregister(it) => self.wait(agent.deregister_monitor(it)),
                    MonitorRequest::Probe(it) => self.wait(agent.probe(it)),
                };
                Reply::Monitor(name, reply?)
            }
            Request::Client(request) => {
                let name = request.name();
                let reply = match request {
                    ClientRequest::Register(it) => self.wait(agent.register_client(it)),
                    ClientRequest::Deregister(it) => self.wait(agent.deregister_client(it)),
                };
                Reply::Client(name, reply?)
            }
        })
    }

    pub fn get(&self, path: &str) -> Result<proto::DataTrees, ClientError> {
        self.wait(self.agent().get(proto::GetRequest { path: path.into() }))
    }

    pub fn ports(&self) -> Result<proto::Ports, ClientError> {
        self.wait(self.agent().list_ports(proto::ListPortsRequest {}))
    }

    pub fn contexts(
        &self,
        request: proto::ListContextsRequest,
    ) -> Result<proto::ContextPage, ClientError> {
        self.wait(self.agent().list_contexts(request))
    }

    pub fn neighbors(&self) -> Result<proto::Neighbors, ClientError> {
        self.wait(self.agent().list_neighbors(proto::ListNeighborsRequest {}))
    }

    pub fn slices(&self) -> Result<proto::Slices, ClientError> {
        self.wait(self.agent().list_slices(proto::ListSlicesRequest {}))
    }

    pub fn pfcp_status(&self) -> Result<proto::PfcpStatus, ClientError> {
        self.wait(self.agent().get_pfcp_status(proto::GetPfcpStatusRequest {}))
    }

    pub fn pfcp_sessions(
        &self,
        request: proto::ListPfcpSessionsRequest,
    ) -> Result<proto::PfcpSessionPage, ClientError> {
        self.wait(self.agent().list_pfcp_sessions(request))
    }

    pub fn counters(&self) -> Result<proto::Counters, ClientError> {
        self.wait(self.agent().get_counters(proto::GetCountersRequest {}))
    }

    pub fn store_status(&self) -> Result<proto::StoreStatus, ClientError> {
        self.wait(
            StoreClient::new(self.channel.clone()).get_status(proto::GetStoreStatusRequest {}),
        )
    }

    pub fn drain(&self) -> Result<proto::DrainReply, ClientError> {
        self.wait(StoreClient::new(self.channel.clone()).drain(proto::DrainRequest {}))
    }

    /// Hands each notification to `each`, until that returns false or the node stops.
    pub fn watch(
        &self,
        request: proto::WatchRequest,
        mut each: impl FnMut(proto::Notification) -> bool,
    ) -> Result<(), ClientError> {
        let mut stream = self.wait(self.agent().watch(request))?;
        while self
            .runtime
            .block_on(stream.message())?
            .is_some_and(&mut each)
        {}
        Ok(())
    }
}
