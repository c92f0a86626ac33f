//! Protobuf messages inside stored records.

use std::marker::PhantomData;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::FPC;
use crate::yang::{self, Json, Model};

/// An encoded protobuf message. A backup has it as a request file would, or, if no request could
/// hold it, in Base64.
pub struct Encoded<M, const IS_YANG: bool = true>(Vec<u8>, PhantomData<M>);

impl<M: Model, const IS_YANG: bool> Encoded<M, IS_YANG> {
    pub fn new(message: &M) -> Self {
        Self(message.encode_to_vec(), PhantomData)
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes, PhantomData)
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    pub fn get(&self) -> crate::Result<M> {
        M::decode(&*self.0).map_err(crate::Error::malformed)
    }
}

impl<M: Model, const IS_YANG: bool> Serialize for Encoded<M, IS_YANG> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match (out.is_human_readable(), IS_YANG) {
            (false, _) => out.serialize_bytes(&self.0),
            (true, false) => out.serialize_str(&BASE64_STANDARD.encode(&self.0)),
            (true, true) => {
                let message = self.get().map_err(serde::ser::Error::custom)?;
                yang::write(&message, FPC).serialize(out)
            }
        }
    }
}

impl<'de, M: Model, const IS_YANG: bool> Deserialize<'de> for Encoded<M, IS_YANG> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if !input.is_human_readable() {
            return Ok(Self(serde_bytes::deserialize(input)?, PhantomData));
        }
        let message = if IS_YANG {
            let text = serde_json::Value::deserialize(input)?.to_string();
            Json::parse(&text).and_then(|json| yang::read(&json, FPC))
        } else {
            let bytes = BASE64_STANDARD.decode(String::deserialize(input)?);
            Self(bytes.map_err(D::Error::custom)?, PhantomData).get()
        };
        message.map(|own| Self::new(&own)).map_err(D::Error::custom)
    }
}
