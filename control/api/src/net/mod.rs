//! What the front ends share below their protocols: listeners, TLS, request bodies and addresses.

mod activity;
mod body;
mod floating;
pub mod http1;
mod listener;
mod tls;

pub use self::body::RequestBody;
pub use self::floating::FloatingAddresses;
pub use self::listener::{Connection, Listener, Peer, Protocol};
pub use self::tls::{BadPem, Tls, TlsFiles, client_pem, common_names};
