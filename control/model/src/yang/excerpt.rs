//! Decoding no more of a request than it takes to refuse it.
//!
//! An empty list entry is two bytes when encoded and hundreds when decoded, so a small message that
//! is bound to be refused could take gigabytes first.

use prost::encoding::decode_varint;

use super::schema::Message;
use super::wire::put_message;
use super::{Model, check, schema};

/// The number of list entries in the shortest excerpt. Each further one has twice as many.
const FIRST_ENTRIES: usize = 1024;
/// A message with at least this many bytes for each list entry does not grow much when decoded.
const BYTES_PER_ENTRY: usize = 32;

/// Looks for a start of the message that [`check`](super::check()) refuses. The whole message would
/// be refused for the same fault, so the excerpt can stand in for it and get the same reply.
/// `entries` is the number of the message's list entries.
pub fn refused_excerpt<M: Model>(bytes: &[u8], entries: usize) -> Option<M> {
    let (message, mut kept) = (schema::of::<M>(), FIRST_ENTRIES);
    while kept < entries && bytes.len() < entries * BYTES_PER_ENTRY {
        let mut excerpt = Vec::new();
        shorten(&mut excerpt, message, bytes, &mut kept.clone()).ok()?;
        if check::canonical(message, &excerpt, "").is_err() {
            // Decoding merges fields that are given twice, which can mend the fault.
            let mut decoded = M::decode(&*excerpt).ok()?;
            return super::check(&mut decoded, "").is_err().then_some(decoded);
        }
        kept *= 2;
    }
    None
}

/// Copies a message without the list entries that come after the first `room`.
fn shorten(
    out: &mut Vec<u8>,
    message: &'static Message,
    mut bytes: &[u8],
    room: &mut usize,
) -> Result<(), ()> {
    while !bytes.is_empty() {
        let start = bytes;
        let key = decode_varint(&mut bytes).map_err(drop)?;
        let field = message.field(key >> 3).ok_or(())?;
        let body = match (key & 7, decode_varint(&mut bytes)) {
            (0, Ok(_)) => None,
            (2, Ok(length)) => Some(bytes.split_off(..length as usize).ok_or(())?),
            _ => return Err(()),
        };
        if field.repeated && *room == 0 {
            continue;
        }
        *room -= usize::from(field.repeated);
        match field.message().zip(body) {
            Some((inner, body)) => {
                _ = put_message(out, field, |out| shorten(out, inner, body, room))?
            }
            None => out.extend(&start[..start.len() - bytes.len()]),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::proto::{ConfigureRequest, Context};
    use crate::yang;

    /// The first `good` contexts have an id.
    fn request(good: usize, all: usize) -> ConfigureRequest {
        let context = |number: usize| Context {
            context_id: (number < good).then(|| number.to_string()),
            ..Context::default()
        };
        ConfigureRequest {
            op_id: Some(7),
            contexts: (0..all).map(context).collect(),
            ..ConfigureRequest::default()
        }
    }

    #[test]
    fn an_excerpt_is_short_and_is_refused_as_the_whole_request_is() {
        for (good, kept) in [(0, 1024), (1500, 2048)] {
            let mut whole = request(good, 20_000);
            let mut excerpt: ConfigureRequest =
                refused_excerpt(&whole.encode_to_vec(), 20_000).unwrap();
            assert_eq!((excerpt.contexts.len(), excerpt.op_id), (kept, Some(7)));
            let refusal = |request| yang::check(request, "").unwrap_err().to_string();
            assert_eq!(refusal(&mut excerpt), refusal(&mut whole));
        }
    }

    #[test]
    fn a_valid_request_has_no_excerpt() {
        let bytes = request(5000, 5000).encode_to_vec();
        assert!(refused_excerpt::<ConfigureRequest>(&bytes, 5000).is_none());
    }
}
