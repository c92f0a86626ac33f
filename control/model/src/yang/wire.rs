//! The fields of an encoded message.

use prost::encoding::{decode_varint, encode_varint};

use super::schema::{Field, Message, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Value<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

impl<'a> Value<'a> {
    pub fn number(self) -> u64 {
        match self {
            Self::Number(number) => number,
            Self::Bytes(_) => 0,
        }
    }

    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Number(_) => &[],
            Self::Bytes(bytes) => bytes,
        }
    }

    pub fn text(self) -> &'a str {
        str::from_utf8(self.bytes()).unwrap_or_default()
    }
}

/// Every value with its field. The values of a repeated field come one by one, also when packed.
pub fn items<'a>(
    message: &'static Message,
    mut bytes: &'a [u8],
) -> impl Iterator<Item = (&'static Field, Value<'a>)> {
    let mut packed: Option<(&'static Field, &'a [u8])> = None;
    std::iter::from_fn(move || {
        loop {
            if let Some((field, numbers @ [_, ..])) = &mut packed {
                return Some((*field, Value::Number(decode_varint(numbers).ok()?)));
            }
            if bytes.is_empty() {
                return None;
            }
            let key = decode_varint(&mut bytes).ok()?;
            let field = message.field(key >> 3)?;
            let number = decode_varint(&mut bytes).ok()?;
            if key & 7 == 0 {
                return Some((field, Value::Number(number)));
            }
            let body = bytes.split_off(..number as usize)?;
            match field.kind {
                Type::Text | Type::Binary | Type::Message(_) => {
                    return Some((field, Value::Bytes(body)));
                }
                _ => packed = Some((field, body)),
            }
        }
    })
}

pub fn values<'a>(
    message: &'static Message,
    bytes: &'a [u8],
    field: &'static Field,
) -> impl Iterator<Item = Value<'a>> {
    let own = items(message, bytes).filter(move |(other, _)| other.tag == field.tag);
    own.map(|(_, value)| value)
}

pub fn put(out: &mut Vec<u8>, field: &Field, value: Value<'_>) {
    let key = u64::from(field.tag) << 3;
    match value {
        Value::Number(number) => {
            encode_varint(key, out);
            encode_varint(number, out);
        }
        Value::Bytes(bytes) => {
            encode_varint(key | 2, out);
            encode_varint(bytes.len() as u64, out);
            out.extend_from_slice(bytes);
        }
    }
}

/// Puts a message that `fill` appends, and returns where its body starts.
pub fn put_message<E>(
    out: &mut Vec<u8>,
    field: &Field,
    fill: impl FnOnce(&mut Vec<u8>) -> Result<(), E>,
) -> Result<usize, E> {
    put(out, field, Value::Bytes(&[]));
    let start = out.len();
    fill(out)?;
    let length = out.len() - start;
    if length < 0x80 {
        out[start - 1] = length as u8;
    } else {
        let mut prefix = Vec::new();
        encode_varint(length as u64, &mut prefix);
        out.splice(start - 1..start, prefix);
    }
    Ok(out.len() - length)
}

/// What tells this value from the others of its list or leaf-list.
pub fn identity(field: &'static Field, value: Value<'_>) -> Vec<u8> {
    let mut out = Vec::new();
    match field.message() {
        None => put(&mut out, field, value),
        Some(entry) => {
            for key in field.keys() {
                if let Some(value) = values(entry, value.bytes(), key).next() {
                    put(&mut out, key, value);
                }
            }
        }
    }
    out
}
