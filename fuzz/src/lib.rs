//! What the fuzz targets run. Each also runs as a short seeded test.

pub mod damage;
pub mod files;
mod frames;
mod node;
pub mod packets;
pub mod paths;
pub mod pfcp;
pub mod requests;
pub mod restconf;
