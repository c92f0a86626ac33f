//! What must be checked of an encoded message before it is decoded.

use prost::encoding::decode_varint;

use super::schema::Message;
use crate::proto::ErrorType;
use crate::{Error, Result, limits};

/// Refuses a field that a decoder would skip, and so many list entries that they would take far
/// more memory decoded. `entries` counts them. Broken encoding is left to the decoder.
pub fn scan(message: &'static Message, mut bytes: &[u8], entries: &mut usize) -> Result<()> {
    while let Ok(key) = decode_varint(&mut bytes) {
        let Some(field) = message.field(key >> 3) else {
            let cause = format!("field {} is not known to this release of kedge", key >> 3);
            return Err(Error::new(ErrorType::UnknownMember, cause));
        };
        *entries += usize::from(field.repeated);
        if *entries > limits::LIST_ENTRIES {
            return Err(Error::limit(
                limits::LIST_ENTRIES,
                "list entries in a request",
            ));
        }
        let body = match (key & 7, decode_varint(&mut bytes)) {
            (0, Ok(_)) => continue,
            (2, Ok(length)) => bytes.split_off(..length as usize),
            _ => None,
        };
        let Some(body) = body else { break };
        if let Some(inner) = field.message() {
            scan(inner, body, entries).map_err(|error| match field.options.inline {
                true => error,
                false => error.at(&field.name),
            })?;
        }
    }
    Ok(())
}
