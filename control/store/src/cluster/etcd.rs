//! Reaching etcd: one member at a time, with a deadline on every call, and a lease that is kept up.

use std::time::{Duration, Instant};

use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, GetOptions, Identity, TlsOptions, Txn,
    TxnOp,
};

use super::Settings;
use crate::StoreError;
use crate::replica::SharedReplica;

/// The deadline of a call without much data. An election takes etcd up to two seconds, by default.
pub const PATIENCE: Duration = Duration::from_millis(2500);
/// The deadline of a call with a megabyte or more.
const LONG_PATIENCE: Duration = Duration::from_secs(10);
/// How often a member is asked for a sign of life during such a call.
const PULSE: Duration = Duration::from_millis(250);

/// Why the connection to etcd must start afresh.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Transient(String),
    /// Trying again will not help.
    #[error(transparent)]
    Permanent(#[from] StoreError),
}

pub type Result<T> = std::result::Result<T, Error>;

pub fn broken<T>(cause: impl ToString) -> Result<T> {
    Err(Error::Transient(cause.to_string()))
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

/// Awaits a call that may carry much data. It has more time only while the member answers reads
/// of `key`: the node may hold the lock, and then the whole cluster waits with it.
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

/// Refuses records of a newer format, and marks the cluster's records as being of `format`.
pub async fn check_format(client: &mut Client, prefix: &str, format: u32) -> Result<()> {
    let key = format!("{prefix}format");
    let found = soon(client.get(&*key, None)).await?.take_kvs().pop();
    let parse = |found: &etcd_client::KeyValue| found.value_str().ok()?.parse().ok();
    match found.as_ref().map(parse) {
        Some(Some(version)) if version == format => Ok(()),
        Some(Some(version)) if version > format => Err(Error::Permanent(StoreError::Newer {
            place: format!("the cluster at {prefix}"),
            version,
            newest: format,
        })),
        Some(None | Some(0)) => {
            Err(StoreError::Other(format!("etcd's key {key} is not kedge's")).into())
        }
        _ => {
            let version = found.map_or(0, |found| found.version());
            let unchanged = Txn::new().when([Compare::version(&*key, CompareOp::Equal, version)]);
            let put = TxnOp::put(key, format.to_string(), None);
            soon(client.txn(unchanged.and_then([put]))).await.map(drop)
        }
    }
}

/// The members of etcd, which are tried in turn.
#[derive(Clone)]
pub struct Endpoints {
    urls: Vec<String>,
    options: ConnectOptions,
    attempts: usize,
}

impl Endpoints {
    pub fn new(settings: &Settings) -> Self {
        // A member that is cut off from the others then refuses, where it would keep silent.
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some(pem) = &settings.tls {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(&pem.ca));
            if let Some((certificate, key)) = &pem.identity {
                tls = tls.identity(Identity::from_pem(certificate, key));
            }
            options = options.with_tls(tls);
        }
        Self {
            urls: settings.etcd.clone(),
            options,
            attempts: 0,
        }
    }

    /// The member that was last tried.
    pub fn url(&self) -> &str {
        &self.urls[self.attempts.saturating_sub(1) % self.urls.len()]
    }

    pub async fn next(&mut self) -> Result<Client> {
        self.attempts += 1;
        soon(Client::connect([self.url()], Some(self.options.clone()))).await
    }
}

/// A task that ends when this is dropped.
pub struct Task(tokio::task::JoinHandle<()>);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// A lease that is renewed until it is dropped.
pub struct Lease {
    id: i64,
    _renewal: Task,
}

impl Lease {
    /// Replaces the lease in `current` unless etcd still holds it, and gives its id.
    pub async fn ensure(
        current: &mut Option<Self>,
        client: &mut Client,
        time: Duration,
        endpoints: &Endpoints,
        replica: &SharedReplica,
    ) -> Result<i64> {
        if let Some(Self { id, .. }) = *current
            && soon(client.lease_time_to_live(id, None)).await?.ttl() > 0
        {
            return Ok(id);
        }
        let id = soon(client.lease_grant(time.as_secs() as i64, None))
            .await?
            .id();
        let _renewal = Task::spawn(renew(endpoints.clone(), id, time, replica.clone()));
        *current = Some(Self { id, _renewal });
        Ok(id)
    }
}

/// Renewals have a connection of their own, so that they wait behind no large read, and move on
/// quickly from a member that is silent.
async fn renew(mut endpoints: Endpoints, lease: i64, time: Duration, replica: SharedReplica) {
    loop {
        let renew = async {
            let mut client = endpoints.next().await?;
            let (mut keeper, mut answers) =
                within(time / 4, client.lease_keep_alive(lease)).await?;
            loop {
                let sent = Instant::now();
                within(time / 4, keeper.keep_alive()).await?;
                match within(time / 4, answers.message()).await? {
                    Some(answer) if answer.ttl() > 0 => replica.lock().lease_confirmed = Some(sent),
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
