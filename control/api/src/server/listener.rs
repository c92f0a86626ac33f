//! Connections of either front end: how many there may be, their TLS, and how long they may stall.

use std::io::{self, Cursor};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use kedge_fpc::Caller;
use kedge_model::limits;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::Tls;

/// The pause after `accept` fails, which it would go on doing without one.
const RETRY: Duration = Duration::from_millis(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// The first byte of a TLS handshake.
const HANDSHAKE: u8 = 22;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub(crate) struct Protocol {
    pub name: &'static str,
    pub alpn: &'static [u8],
    /// A client sends at least this many bytes before it waits for any.
    pub greeting_bytes: usize,
}

pub(crate) struct Connection {
    pub io: TokioIo<Box<dyn Socket>>,
    pub caller: Caller,
    pub is_tls: bool,
    pub served: Served,
}

/// Whether a connection has had a reply. One that has not makes way for newer ones.
#[derive(Clone, Default)]
pub(crate) struct Served(Arc<AtomicBool>);

impl Served {
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

pub(crate) struct Listener {
    socket: TcpListener,
    tls: Option<Tls>,
}

struct Door {
    protocol: Protocol,
    tls: Option<Tls>,
    last_warning: std::sync::Mutex<Option<Instant>>,
}

impl Listener {
    pub(super) async fn bind(address: SocketAddr, tls: Option<Tls>) -> io::Result<Self> {
        let socket = TcpListener::bind(address).await?;
        // The default backlog is 128, and a client that overflows it waits a second.
        SockRef::from(&socket).listen(limits::CONNECTIONS as i32)?;
        Ok(Self { socket, tls })
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Runs `serve` in a task of its own for each connection.
    pub async fn serve<F: Future<Output = ()> + Send>(
        self,
        protocol: Protocol,
        serve: impl FnOnce(Connection) -> F + Clone + Send + 'static,
    ) {
        let door = Arc::new(Door {
            tls: self.tls,
            protocol,
            last_warning: None.into(),
        });
        let mut open: Vec<(JoinHandle<()>, Served)> = Vec::new();
        loop {
            let accepted = self.socket.accept().await;
            open.retain(|(task, _)| !task.is_finished());
            if accepted.is_err() || open.len() >= limits::CONNECTIONS {
                let oldest = open.iter().position(|(_, served)| !served.get());
                if let Some((task, _)) = oldest.map(|oldest| open.remove(oldest)) {
                    task.abort();
                    // Its descriptor is free once the task has gone.
                    let _ = task.await;
                } else if let Err(error) = &accepted {
                    door.warn(format_args!("cannot accept a connection: {error}"));
                    sleep(RETRY).await;
                } else {
                    let most = limits::CONNECTIONS;
                    door.warn(format_args!("the limit of {most} connections is reached"));
                    continue;
                }
            }
            let Ok((stream, peer)) = accepted else {
                continue;
            };
            let (door, serve, served) = (door.clone(), serve.clone(), Served::default());
            let own = served.clone();
            let task = tokio::spawn(async move {
                match timeout(limits::STALL, door.admit(stream, own)).await {
                    Ok(Ok((connection, None))) => serve(connection).await,
                    Ok(Ok((connection, Some(loss)))) => tokio::select! {
                        () = serve(connection) => {}
                        error = loss => door.warn(format_args!("closed {peer}: {error}")),
                    },
                    // The rest are clients that left, as a port check does.
                    Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                        door.warn(format_args!("refused {peer}: {error}"));
                    }
                    _ => {}
                }
            });
            open.push((task, served));
        }
    }
}

impl Door {
    /// With TLS it also gives what ends when the client's certificate no longer counts.
    async fn admit(
        &self,
        stream: TcpStream,
        served: Served,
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
                let (acceptor, standing) = tls.acceptor(self.protocol.alpn);
                let accepted = acceptor.accept(stream).into_fallible().await;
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
                loss = Some(standing.lost(chain.to_vec()));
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
            caller,
            is_tls: self.tls.is_some(),
            served,
        };
        Ok((connection, loss))
    }

    /// Strangers cause these, so they must not be able to fill the log.
    fn warn(&self, message: std::fmt::Arguments<'_>) {
        if let Ok(mut last) = self.last_warning.lock()
            && last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL)
        {
            *last = Some(Instant::now());
            tracing::warn!("{}: {message}", self.protocol.name);
        }
    }
}

/// Closing with unread data sends a reset, which can take our last words from the client.
pub(crate) async fn linger(mut stream: impl Socket) {
    let _ = timeout(limits::LINGER, async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    })
    .await;
}
