//! The connections of a front end: how many there may be, their TLS, and how long they may stall.

use std::io::{self, Cursor};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use kedge_fpc::Caller;
use kedge_model::limits;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::Tls;
use super::activity::{Activity, choose_victim};
use super::body::Budget;

/// The pause after `accept` fails, which it would go on doing without one.
const RETRY: Duration = Duration::from_millis(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// The first byte of a TLS handshake.
const HANDSHAKE: u8 = 22;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub struct Protocol {
    pub name: &'static str,
    pub alpn: &'static [u8],
    /// A client sends at least this many bytes before it waits for any.
    pub greeting_bytes: usize,
    /// Whether a full listener closes the connection that has been idle the longest.
    pub evicts_idle: bool,
}

#[derive(Clone)]
pub struct Peer {
    pub caller: Caller,
    pub is_tls: bool,
}

pub struct Connection {
    pub io: TokioIo<Box<dyn Socket>>,
    pub peer: Peer,
    pub activity: Activity,
    pub budget: Budget,
}

pub struct Listener {
    pub address: SocketAddr,
    socket: TcpListener,
    tls: Option<Tls>,
}

/// Turns a listener's sockets into connections.
struct Acceptor {
    protocol: Protocol,
    tls: Option<Tls>,
    /// The bytes that unfinished bodies may still take, over all connections.
    budget: Arc<Semaphore>,
    last_warning: Mutex<Option<Instant>>,
}

impl Listener {
    pub async fn bind(address: SocketAddr, tls: Option<Tls>) -> io::Result<Self> {
        let socket = TcpListener::bind(address).await?;
        // The default backlog is 128, and a client that overflows it waits a second.
        SockRef::from(&socket).listen(limits::CONNECTIONS as i32)?;
        let address = socket.local_addr()?;
        Ok(Self {
            address,
            socket,
            tls,
        })
    }

    /// Runs `serve` in a task of its own for each connection.
    pub async fn serve<F: Future<Output = ()> + Send>(
        self,
        protocol: Protocol,
        serve: impl FnOnce(Connection) -> F + Clone + Send + 'static,
    ) {
        let acceptor = Arc::new(Acceptor {
            tls: self.tls,
            protocol,
            budget: Semaphore::new(limits::BODIES_BYTES).into(),
            last_warning: None.into(),
        });
        let mut open: Vec<(JoinHandle<()>, Activity)> = Vec::new();
        loop {
            let accepted = self.socket.accept().await;
            open.retain(|(task, _)| !task.is_finished());
            if accepted.is_err() || open.len() >= limits::CONNECTIONS {
                let activities = open.iter().map(|(_, activity)| activity);
                let victim = choose_victim(activities, acceptor.protocol.evicts_idle);
                if let Some((task, _)) = victim.map(|victim| open.remove(victim)) {
                    task.abort();
                    // Its descriptor is free once the task has gone.
                    let _ = task.await;
                } else if let Err(error) = &accepted {
                    acceptor.warn(format_args!("cannot accept a connection: {error}"));
                    sleep(RETRY).await;
                } else {
                    let most = limits::CONNECTIONS;
                    acceptor.warn(format_args!("the limit of {most} connections is reached"));
                    continue;
                }
            }
            let Ok((stream, peer)) = accepted else {
                continue;
            };
            let (acceptor, serve, activity) =
                (acceptor.clone(), serve.clone(), Activity::default());
            let own = activity.clone();
            let task = tokio::spawn(async move {
                match timeout(limits::STALL, acceptor.admit(stream, own)).await {
                    Ok(Ok((connection, None))) => serve(connection).await,
                    Ok(Ok((connection, Some(loss)))) => tokio::select! {
                        () = serve(connection) => {}
                        error = loss => acceptor.warn(format_args!("closed {peer}: {error}")),
                    },
                    // The rest are clients that left, as a port check does.
                    Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                        acceptor.warn(format_args!("refused {peer}: {error}"));
                    }
                    _ => {}
                }
            });
            open.push((task, activity));
        }
    }
}

impl Acceptor {
    /// With TLS it also gives a future that ends when the client's certificate no longer counts.
    async fn admit(
        &self,
        stream: TcpStream,
        activity: Activity,
    ) -> io::Result<(
        Connection,
        Option<impl Future<Output = rustls::Error> + use<>>,
    )> {
        let refusal = |cause| io::Error::new(io::ErrorKind::InvalidData, cause);
        stream.set_nodelay(true)?;
        // The kernel ends a connection whose peer has vanished, or takes none of what is sent.
        let socket = SockRef::from(&stream);
        let probes = TcpKeepalive::new().with_time(limits::IDLE / 2);
        socket.set_tcp_keepalive(&probes.with_interval(limits::STALL))?;
        socket.set_tcp_user_timeout(Some(limits::IDLE))?;

        let mut loss = None;
        let (mut stream, caller): (Box<dyn Socket>, _) = match &self.tls {
            None => (Box::new(stream), Caller::Operator),
            Some(tls) => {
                let (tls, validity) = tls.acceptor(self.protocol.alpn);
                let accepted = tls.accept(stream).into_fallible().await;
                let stream = match accepted {
                    Ok(stream) => stream,
                    Err((error, stream)) => {
                        linger(stream).await;
                        return Err(error);
                    }
                };
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                let own = chain.first().ok_or("it has no certificate");
                let caller = own.and_then(Tls::caller).map_err(refusal)?;
                loss = Some(validity.lost(chain.to_vec()));
                (Box::new(stream), caller)
            }
        };
        let mut greeting = vec![0; self.protocol.greeting_bytes];
        stream.read_exact(&mut greeting).await?;
        if greeting[0] == HANDSHAKE {
            return Err(refusal("it speaks TLS, and [control.tls] is not set"));
        }
        let (reader, writer) = tokio::io::split(stream);
        let io = tokio::io::join(Cursor::new(greeting).chain(reader), writer);
        let connection = Connection {
            io: TokioIo::new(Box::new(io)),
            peer: Peer {
                caller,
                is_tls: self.tls.is_some(),
            },
            activity,
            budget: Budget::new(self.budget.clone()),
        };
        Ok((connection, loss))
    }

    /// Strangers cause these, so they must not be able to fill the log.
    fn warn(&self, message: std::fmt::Arguments<'_>) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{}: {message}", self.protocol.name);
        }
    }
}

/// Closing with unread data sends a reset, which can make the client lose the last reply.
pub async fn linger(mut stream: impl Socket) {
    let _ = timeout(limits::LINGER, async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    })
    .await;
}
