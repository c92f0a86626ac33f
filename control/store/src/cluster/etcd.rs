//! Reaching etcd: one member at a time, with a deadline on every call, and a lease that is kept up.

use std::future::Future;
use std::time::{Duration, Instant};

use etcd_client::{Certificate, Client, ConnectOptions, GetOptions, Identity, TlsOptions};

use super::{Pem, Settings};
use crate::{Shared, StoreError};

/// For a call without much data. An election takes etcd up to two seconds, by default.
const PATIENCE: Duration = Duration::from_millis(2500);
/// For one with a megabyte or more.
const LONG_PATIENCE: Duration = Duration::from_secs(10);
/// How often a member is asked for a sign of life during such a call.
const PULSE: Duration = Duration::from_millis(250);

/// Why the link to etcd must start afresh.
#[derive(Debug, thiserror::Error)]
pub enum Break {
    #[error("{0}")]
    Passing(String),
    /// Trying again will not help.
    #[error(transparent)]
    Lasting(#[from] StoreError),
}

pub type Result<T> = std::result::Result<T, Break>;

pub fn broken<T>(cause: impl ToString) -> Result<T> {
    Err(Break::Passing(cause.to_string()))
}

pub fn describe(error: &etcd_client::Error) -> String {
    fn root(error: &dyn std::error::Error) -> String {
        error.source().map_or_else(|| error.to_string(), root)
    }
    match error {
        etcd_client::Error::GRpcStatus(status) => {
            std::error::Error::source(status).map_or_else(|| status.message().to_owned(), root)
        }
        etcd_client::Error::TransportError(error) => root(error),
        other => other.to_string(),
    }
}

async fn within<T>(
    patience: Duration,
    call: impl Future<Output = std::result::Result<T, etcd_client::Error>>,
) -> Result<T> {
    match tokio::time::timeout(patience, call).await {
        Ok(result) => result.or_else(|error| broken(describe(&error))),
        Err(_) => broken(format!("no answer within {patience:?}")),
    }
}

pub async fn soon<T>(
    call: impl Future<Output = std::result::Result<T, etcd_client::Error>>,
) -> Result<T> {
    within(PATIENCE, call).await
}

/// For a call that may carry much data. It has more time only while the member answers reads of
/// `key`: the node may hold the turn, and then the whole cluster waits with it.
pub async fn patiently<T>(
    client: &Client,
    key: &str,
    call: impl Future<Output = std::result::Result<T, etcd_client::Error>>,
) -> Result<T> {
    let silence = async {
        loop {
            tokio::time::sleep(PULSE).await;
            let count = GetOptions::new().with_count_only();
            soon(client.kv_client().get(key, Some(count))).await?;
        }
    };
    tokio::select! {
        biased;
        result = within(LONG_PATIENCE, call) => result,
        result = silence => result,
    }
}

#[derive(Clone)]
pub struct Endpoints {
    urls: Vec<String>,
    options: ConnectOptions,
    turn: usize,
}

impl Endpoints {
    pub fn new(settings: &Settings, pem: Option<Pem>) -> Self {
        // A member that is cut off from the others then refuses, where it would keep silent.
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some(Pem {
            authority,
            identity,
        }) = pem
        {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(authority));
            if let Some((certificate, key)) = identity {
                tls = tls.identity(Identity::from_pem(certificate, key));
            }
            options = options.with_tls(tls);
        }
        Self {
            urls: settings.etcd.clone(),
            options,
            turn: 0,
        }
    }

    /// The one that was last tried.
    pub fn url(&self) -> &str {
        &self.urls[self.turn.saturating_sub(1) % self.urls.len()]
    }

    pub async fn next(&mut self) -> Result<Client> {
        self.turn += 1;
        soon(Client::connect([self.url()], Some(self.options.clone()))).await
    }
}

/// Renews a lease until it is aborted. It has a connection of its own, so that it
/// waits behind no large read, and moves on quickly from a member that is silent.
pub async fn keep_up(mut endpoints: Endpoints, lease: i64, time: Duration, shelf: Shared) {
    loop {
        let renew = async {
            let mut client = endpoints.next().await?;
            let (mut keeper, mut answers) =
                within(time / 4, client.lease_keep_alive(lease)).await?;
            loop {
                let sent = Instant::now();
                within(time / 4, keeper.keep_alive()).await?;
                match within(time / 4, answers.message()).await? {
                    Some(answer) if answer.ttl() > 0 => shelf.lock().lease_confirmed = Some(sent),
                    _ => return broken::<()>("the lease has lapsed"),
                }
                tokio::time::sleep(time / 8).await;
            }
        };
        if let Err(cause) = renew.await {
            tracing::debug!("cannot renew the lease: {cause}");
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
