//! The live agent: one thread that owns it, and one that serves its front ends.

pub(crate) mod codec;
mod control;
mod fpcp;
mod grpc;
mod subscriptions;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;

pub use control::{Handle, Unavailable, now};
pub use subscriptions::Subscription;

use crate::Agent;

/// How long replies that are on their way may take once the server is stopping.
const GRACE: Duration = Duration::from_millis(200);

/// Where the front ends listen.
#[derive(Clone, Debug)]
pub struct Listen {
    pub grpc: SocketAddr,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            grpc: (Ipv4Addr::LOCALHOST, 50051).into(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {address}: {cause}; set another address for `{key}` in [control]")]
    Listen {
        key: &'static str,
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("cannot start the agent's threads: {0}")]
    Thread(#[from] io::Error),
}

pub struct Server {
    grpc: SocketAddr,
    handle: Handle,
    stop: oneshot::Sender<()>,
    front_ends: JoinHandle<()>,
    control: JoinHandle<Agent>,
}

impl Server {
    /// Returns once the front ends listen. The threads take the caller's CPU affinity.
    pub fn start(agent: Agent, listen: &Listen) -> Result<Self, StartError> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let listener = runtime.block_on(bind("grpc", listen.grpc))?;
        let grpc = listener.local_addr()?;
        let (handle, control) = control::spawn(agent)?;
        let (stop, stopped) = oneshot::channel();
        runtime.spawn(grpc::serve(listener, handle.clone()));
        let front_ends = thread::Builder::new().name("kedge-serve".into());
        let front_ends = front_ends.spawn(move || {
            runtime.block_on(async {
                if stopped.await.is_ok() && runtime.metrics().num_alive_tasks() > 1 {
                    tokio::time::sleep(GRACE).await;
                }
            });
        })?;
        Ok(Self {
            grpc,
            handle,
            stop,
            front_ends,
            control,
        })
    }

    /// Where gRPC listens, which tells the port if zero was asked for.
    pub fn grpc_address(&self) -> SocketAddr {
        self.grpc
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Finishes the requests that were accepted, closes the listeners and gives the agent back.
    /// The workers must still be running.
    pub fn stop(self) -> Agent {
        self.handle.stop();
        let agent = self.control.join();
        let _ = self.stop.send(());
        let joined = self.front_ends.join().and(agent);
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

async fn bind(key: &'static str, address: SocketAddr) -> Result<TcpListener, StartError> {
    let listener = TcpListener::bind(address).await;
    listener.map_err(|cause| StartError::Listen {
        key,
        address,
        cause,
    })
}
