//! What the fuzz targets run. Each also runs as a short seeded test.

mod frames;
pub mod packets;
pub mod pfcp;
