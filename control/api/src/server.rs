//! Starting and stopping the control thread and the front ends around it.

use std::io;
use std::net::SocketAddr;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::sync::oneshot;

use crate::control::{self, Backend, FrontEnd, Handle, StoreWriter};
use crate::listen::{Listen, StartError};
use crate::net::Listener;
use crate::{Agent, grpc, metrics, pfcp, restconf};

/// How long replies that are on their way may take once the server is stopping.
const GRACE: Duration = Duration::from_millis(200);
/// These threads read and write large messages, which would hold up every other connection.
const BLOCKING_THREADS: usize = 2;

pub struct Server {
    grpc: SocketAddr,
    restconf: Option<SocketAddr>,
    metrics: Option<SocketAddr>,
    pfcp: Vec<SocketAddr>,
    handle: Handle,
    control: JoinHandle<Agent>,
    front_ends: [FrontEndThread; 3],
}

/// A thread that runs a runtime's tasks, from when it is told to begin until it is told to stop.
struct FrontEndThread {
    begin: Option<oneshot::Sender<()>>,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

fn runtime() -> io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let builder = builder.max_blocking_threads(BLOCKING_THREADS);
    builder.enable_all().build()
}

impl FrontEndThread {
    fn spawn(name: &str, runtime: Runtime) -> io::Result<Self> {
        let ((begin, begun), (stop, stopped)) = (oneshot::channel(), oneshot::channel());
        let listeners = runtime.metrics().num_alive_tasks();
        let thread = Builder::new().name(name.into()).spawn(move || {
            if begun.blocking_recv().is_ok() {
                runtime.block_on(async {
                    if stopped.await.is_ok() && runtime.metrics().num_alive_tasks() > listeners {
                        tokio::time::sleep(GRACE).await;
                    }
                });
            }
        })?;
        let begin = Some(begin);
        Ok(Self {
            begin,
            stop,
            thread,
        })
    }

    fn stop(self) -> JoinHandle<()> {
        _ = self.stop.send(());
        self.thread
    }
}

impl Server {
    /// Returns once the front ends listen. The threads take the caller's CPU affinity.
    pub fn start(agent: Agent, listen: &Listen) -> Result<Self, StartError> {
        let mut server = Self::open(agent, listen, None)?;
        server.serve();
        Ok(server)
    }

    /// Starts the agent with what is stored. The duration is the interval of its usage checkpoints.
    /// Until [`serve`](Self::serve), only the [`handle`](Self::handle) reaches the agent.
    pub fn open(
        mut agent: Agent,
        listen: &Listen,
        store: Option<(Backend, Duration)>,
    ) -> Result<Self, StartError> {
        let (requests, probes, health) = (runtime()?, runtime()?, || listen.health.clone());
        let (grpc_listener, restconf_listener) = requests.block_on(listen.bind())?;
        let metrics_listener = probes.block_on(listen.bind_metrics())?;
        let address = |listener: &Option<Listener>| listener.as_ref().map(|it| it.address);
        let (restconf, metrics) = (address(&restconf_listener), address(&metrics_listener));
        let grpc = grpc_listener.address;

        let floats =
            matches!(&store, Some((Backend::Cluster(it), _)) if it.pfcp_interface.is_some());
        let sockets = pfcp::Sockets::open(&mut agent, listen, floats)?;
        let pfcp_addresses = listen.pfcp.iter().map(SocketAddr::ip).collect();
        let writer = store.map(|it| StoreWriter::start(&mut agent, it, pfcp_addresses, health()));
        let sender = sockets.clone();
        let (handle, control) =
            control::spawn(agent, writer.transpose()?, move |it| sender.send(it))?;

        let timed = |front_end| handle.timed(Some(front_end));
        let datagrams = runtime()?;
        sockets.serve(&datagrams, &timed(FrontEnd::Pfcp));
        requests.spawn(grpc::serve(grpc_listener, timed(FrontEnd::Grpc), health()));
        if let Some(listener) = restconf_listener {
            let names = listen.host_names.clone();
            requests.spawn(restconf::serve(listener, timed(FrontEnd::Restconf), names));
        }
        if let Some(listener) = metrics_listener {
            probes.spawn(metrics::serve(listener, handle.clone(), health()));
        }
        Ok(Self {
            grpc,
            restconf,
            metrics,
            pfcp: sockets.addresses().take(listen.pfcp.len()).collect(),
            handle,
            control,
            front_ends: [
                FrontEndThread::spawn("kedge-serve", requests)?,
                FrontEndThread::spawn("kedge-metrics", probes)?,
                FrontEndThread::spawn("kedge-pfcp", datagrams)?,
            ],
        })
    }

    pub fn serve(&mut self) {
        for front_end in &mut self.front_ends {
            front_end.begin.take().map(|begin| begin.send(()));
        }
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
        let threads = self.front_ends.map(FrontEndThread::stop);
        let joined = threads.into_iter().try_for_each(JoinHandle::join);
        (joined.and(agent)).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
