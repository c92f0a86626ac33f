//! Limits of the store.

/// One message between the nodes of a cluster, which etcd holds to 1.5 MiB.
pub const MAIL_BYTES: usize = 1 << 20;
