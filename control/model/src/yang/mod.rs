//! YANG's rules for any message of the model: RFC 7951 JSON, value checks, merging and paths.
//!
//! All of it works on encoded messages and is driven by the options in `yang.proto`, so a new data
//! tree needs only a proto file.

mod check;
mod excerpt;
mod json;
mod locate;
mod long_array;
mod merge;
mod nearest;
mod path;
mod rate;
mod read;
mod scan;
mod schema;
mod wire;
mod write;

pub(crate) use excerpt::refused_excerpt;
pub use json::Json;
pub use locate::line_of;
pub use nearest::nearest;
pub use path::{Node, Path};

use crate::Result;

/// A message of the model.
pub trait Model: prost::Message + prost::Name + Default {}

impl<M: prost::Message + prost::Name + Default> Model for M {}

/// Decodes what this crate has encoded.
pub fn decode<M: Model>(bytes: &[u8]) -> M {
    M::decode(bytes).expect("the agent encoded this message itself")
}

/// Reads and checks a JSON object whose members are the message's fields. Those that name no
/// module of their own are in `module`.
pub fn read<M: Model>(json: &Json<'_>, module: &str) -> Result<M> {
    let message = schema::of::<M>();
    let bytes = read::message(message, json, module)?;
    scan::scan(message, &bytes, &mut 0)?;
    Ok(decode(&check::canonical(message, &bytes, module)?))
}

/// Refuses an encoded message that has an unknown field, or too many list entries to decode. Gives
/// the number of its list entries.
pub fn scan<M: Model>(bytes: &[u8]) -> Result<usize> {
    let mut entries = 0;
    scan::scan(schema::of::<M>(), bytes, &mut entries).map(|()| entries)
}

/// [`read`] from text, for a message whose top-level fields name their modules.
pub fn from_json<M: Model>(text: &str) -> Result<M> {
    read(&Json::parse(text)?, "")
}

/// The message's fields as a JSON object in a node of `module`.
pub fn write<M: Model>(message: &M, module: &str) -> serde_json::Value {
    write::object(schema::of::<M>(), &message.encode_to_vec(), module)
}

/// [`write()`] at the top level.
pub fn to_json<M: Model>(message: &M) -> serde_json::Value {
    write(message, "")
}

/// Checks ranges, formats, keys and choices, and brings addresses to their canonical form.
/// Returns the message encoded.
pub fn check<M: Model>(message: &mut M, module: &str) -> Result<Vec<u8>> {
    let given = message.encode_to_vec();
    let canonical = check::canonical(schema::of::<M>(), &given, module)?;
    if canonical != given {
        *message = decode(&canonical);
    }
    Ok(canonical)
}

/// YANG's merge: leaves replace, leaf-lists gain values, list entries merge by key, and a case of
/// a choice removes the other cases.
pub fn merge<M: Model>(base: &M, patch: &M) -> M {
    let merged = merge_encoded::<M>(&base.encode_to_vec(), &patch.encode_to_vec());
    decode(&merged)
}

/// [`merge`] on encoded messages.
pub fn merge_encoded<M: Model>(base: &[u8], patch: &[u8]) -> Vec<u8> {
    merge::merge(schema::of::<M>(), base, patch)
}

/// The YANG name of a value of the enum with this full name, without its module.
pub fn value_name(enumeration: &str, number: i32) -> &'static str {
    let value = schema::enumeration(enumeration).value(number as u64);
    value.map_or("", |value| &value.name)
}

/// The numbers of the values of the enum with this full name.
pub fn values(enumeration: &str) -> impl Iterator<Item = u32> + use<> {
    let values = &schema::enumeration(enumeration).values;
    values.iter().map(|value| value.number as u32)
}
