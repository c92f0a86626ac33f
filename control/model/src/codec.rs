//! The usual protobuf codec, except that a request with an unknown field is refused. Such a field
//! is a setting from a newer release, and skipping it would be to accept it and ignore it.

use std::marker::PhantomData;

use prost::bytes::Buf;
use tonic::Status;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder};
use tonic_prost::ProstEncoder;

use crate::yang::{self, Model};

/// tonic makes a buffer of this size for each message, in each direction. Most are small.
const BUFFER_BYTES: usize = 512;
/// How much of a stream is encoded before it is sent on.
const YIELD_BYTES: usize = 32 << 10;

/// The requests with lists that the agent puts to [`yang::check`] before it acts on them.
const CHECKED: [&str; 8] = [
    "ConfigureRequest",
    "ConfigureBundlesRequest",
    "EditRequest",
    "RegisterMonitorRequest",
    "DeregisterMonitorRequest",
    "ProbeRequest",
    "FpcpPortsRequest",
    "FpcpDeleteRequest",
];

pub struct Strict<Sent, Received>(PhantomData<(Sent, Received)>);

impl<Sent, Received> Default for Strict<Sent, Received> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Sent: Model + 'static, Received: Model + 'static> Codec for Strict<Sent, Received> {
    type Encode = Sent;
    type Decode = Received;
    type Encoder = ProstEncoder<Sent>;
    type Decoder = Self;

    fn encoder(&mut self) -> ProstEncoder<Sent> {
        ProstEncoder::new(self.buffer_settings())
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<Sent, Received: Model> Decoder for Strict<Sent, Received> {
    type Item = Received;
    type Error = Status;

    fn decode(&mut self, source: &mut DecodeBuf<'_>) -> Result<Option<Received>, Status> {
        let bytes = source.copy_to_bytes(source.remaining());
        // The client has this codec too, and must read a newer node's replies.
        if Received::NAME.ends_with("Request") {
            let entries = yang::scan::<Received>(&bytes)?;
            if CHECKED.contains(&Received::NAME)
                && let Some(excerpt) = yang::refused_excerpt(&bytes, entries)
            {
                return Ok(Some(excerpt));
            }
        }
        let message = Received::decode(bytes);
        message
            .map(Some)
            .map_err(|error| Status::invalid_argument(error.to_string()))
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(BUFFER_BYTES, YIELD_BYTES)
    }
}
