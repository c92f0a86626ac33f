//! The live agent: one thread that owns it, and one that serves its front ends.

mod body;

mod control;
mod fpcp;
mod grpc;
mod handle;
mod http2;
mod inspector;
mod keeper;
mod listen;
mod listener;
mod outlet;
mod pfcp;
mod store;
mod subscriptions;
mod tls;

use std::net::SocketAddr;
use std::thread::JoinHandle;
use std::time::Duration;
use std::{io, thread};

pub(crate) use body::Timed;
pub use control::now;
pub use handle::{Handle, Unavailable};
use kedge_store::{Store, StoreError};
pub use listen::{Listen, Optional};
pub(crate) use listener::{Connection, Listener, Protocol, linger};
pub use subscriptions::Subscription;

pub(crate) use tls::read_pem;
pub use tls::{BadPem, Tls, TlsFiles, common_names, open_cluster};
use tokio::sync::oneshot;

use crate::metrics::FrontEnd;
use crate::{Agent, metrics};

/// How long replies that are on their way may take once the server is stopping.
const GRACE: Duration = Duration::from_millis(200);
/// They read and write large JSON texts, which would hold up every other connection.
const BLOCKING_THREADS: usize = 2;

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

pub struct Server {
    grpc: SocketAddr,
    restconf: Option<SocketAddr>,
    metrics: Option<SocketAddr>,
    pfcp: Vec<SocketAddr>,
    handle: Handle,
    begin: Option<oneshot::Sender<()>>,
    stop: oneshot::Sender<()>,
    front_ends: JoinHandle<()>,
    control: JoinHandle<Agent>,
}

impl Server {
    /// Returns once the front ends listen. The threads take the caller's CPU affinity.
    pub fn start(agent: Agent, listen: &Listen) -> Result<Self, StartError> {
        let mut server = Self::open(agent, listen, None)?;
        server.serve();
        Ok(server)
    }

    /// Starts the agent with what is stored, whose usage counts it stores anew at the interval.
    /// Until [`serve`](Self::serve), only the [`handle`](Self::handle) reaches it.
    pub fn open(
        mut agent: Agent,
        listen: &Listen,
        store: Option<(Store, Duration)>,
    ) -> Result<Self, StartError> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .max_blocking_threads(BLOCKING_THREADS)
            .enable_all()
            .build()?;
        let (listener, restconf_listener) = runtime.block_on(listen.bind())?;
        let grpc = listener.address()?;
        let restconf = restconf_listener.as_ref().map(Listener::address);
        let restconf = restconf.transpose()?;
        let metrics_listener = runtime.block_on(listen.bind_metrics())?;
        let metrics = metrics_listener.as_ref().map(Listener::address);
        let metrics = metrics.transpose()?;
        let floats = matches!(&store, Some((Store::Cluster(own), _)) if own.settings.pfcp_interface.is_some());
        let sockets = pfcp::Sockets::open(&mut agent, listen, floats)?;
        let keeper = store
            .map(|(store, interval)| keeper::Keeper::start(&mut agent, store, interval, listen));
        let (handle, control) = control::spawn(agent, sockets.clone(), keeper.transpose()?)?;
        sockets.serve(&runtime, &handle.timed(FrontEnd::Pfcp));
        let ((begin, begun), (stop, stopped)) = (oneshot::channel(), oneshot::channel());
        let health = || listen.health.clone();
        runtime.spawn(grpc::serve(
            listener,
            handle.timed(FrontEnd::Grpc),
            health(),
        ));
        if let Some(listener) = restconf_listener {
            let names = listen.host_names.clone();
            let handle = handle.timed(FrontEnd::Restconf);
            runtime.spawn(crate::restconf::serve(listener, handle, names));
        }
        if let Some(listener) = metrics_listener {
            runtime.spawn(metrics::serve(listener, handle.clone(), health()));
        }
        let listeners = 1 + usize::from(restconf.is_some()) + usize::from(metrics.is_some());
        let front_ends = thread::Builder::new().name("kedge-serve".into());
        let front_ends = front_ends.spawn(move || {
            if begun.blocking_recv().is_err() {
                return;
            }
            runtime.block_on(async {
                if stopped.await.is_ok() && runtime.metrics().num_alive_tasks() > listeners {
                    tokio::time::sleep(GRACE).await;
                }
            });
        })?;
        Ok(Self {
            grpc,
            restconf,
            metrics,
            pfcp: sockets.addresses().take(listen.pfcp.len()).collect(),
            handle,
            begin: Some(begin),
            stop,
            front_ends,
            control,
        })
    }

    pub fn serve(&mut self) {
        _ = self.begin.take().map(|begin| begin.send(()));
    }

    /// Where gRPC listens, which tells the port if zero was asked for.
    pub fn grpc_address(&self) -> SocketAddr {
        self.grpc
    }

    pub fn restconf_address(&self) -> Option<SocketAddr> {
        self.restconf
    }

    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics
    }

    pub fn pfcp_addresses(&self) -> &[SocketAddr] {
        &self.pfcp
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Finishes the requests that were accepted, closes the listeners and gives the agent back.
    /// The workers must still be running.
    pub fn stop(self) -> Agent {
        self.handle.stop();
        let agent = self.control.join();
        drop(self.begin);
        let _ = self.stop.send(());
        let joined = self.front_ends.join().and(agent);
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
