//! From RFC 7951 JSON to an encoded message, generously where the meaning is plain.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::schema::{Enum, Field, Message, Type};
use super::wire::{Value, put, put_message};
use super::{Json, nearest, rate};
use crate::error::predicate;
use crate::proto::ErrorType;
use crate::{Error, Result};

/// A member's value, and the chain of inline fields that ends in its own.
type Member<'a> = (Vec<&'static Field>, &'a Json<'a>);

pub fn message(message: &'static Message, json: &Json<'_>, module: &str) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    object(&mut out, message, json, module)?;
    Ok(out)
}

fn object(
    out: &mut Vec<u8>,
    message: &'static Message,
    json: &Json<'_>,
    module: &str,
) -> Result<()> {
    let Json::Object(given) = json else {
        return Err(expected("an object", json));
    };
    let mut members: Vec<Member<'_>> = Vec::new();
    for (name, value) in given {
        let chain = message.member(name, module);
        let chain = chain.ok_or_else(|| unknown(message, name, module))?;
        if members
            .iter()
            .any(|(other, _)| tags(other).eq(tags(&chain)))
        {
            return Err(Error::malformed("the member is given twice").at(name));
        }
        members.push((chain, value));
    }
    members.sort_by(|a, b| tags(&a.0).cmp(tags(&b.0)));
    put_members(out, &members, 0, module, module)
}

fn tags(chain: &[&Field]) -> impl Iterator<Item = u32> {
    chain.iter().map(|field| field.tag)
}

pub fn unknown(message: &'static Message, name: &str, module: &str) -> Error {
    let mut known = Vec::new();
    list_members(message, module, &mut known);
    let local = name.rsplit(':').next().unwrap_or(name);
    let near = nearest(local, known.iter().map(|(_, name)| *name));
    let hint = near.map_or(String::new(), |position| {
        let (module, name) = known[position];
        format!("; did you mean {module}:{name}?")
    });
    Error::new(ErrorType::UnknownMember, format!("unknown member{hint}")).at(name)
}

/// The module and the name of each member that the message may have.
fn list_members<'a>(message: &'a Message, module: &'a str, out: &mut Vec<(&'a str, &'a str)>) {
    for field in &message.fields {
        match field.message() {
            Some(inner) if field.options.inline => list_members(inner, field.module(module), out),
            _ => out.push((field.module(module), &field.name)),
        }
    }
}

/// `parent` is the module of the JSON object, and `module` that of the inline field at `depth`.
fn put_members(
    out: &mut Vec<u8>,
    members: &[Member<'_>],
    depth: usize,
    parent: &str,
    module: &str,
) -> Result<()> {
    for group in members.chunk_by(|a, b| a.0[depth].tag == b.0[depth].tag) {
        let (field, json) = (group[0].0[depth], group[0].1);
        let module = field.module(module);
        if field.options.inline {
            put_message(out, field, |out| {
                put_members(out, group, depth + 1, parent, module)
            })?;
            continue;
        }
        let name = || match module == parent {
            true => field.name.clone(),
            false => format!("{module}:{}", field.name),
        };
        let mut put_entry = |position, entry: &Json<'_>| {
            put_value(out, field, entry, module)
                .map_err(|error| error.at(name() + &label(field, entry, position)))
        };
        match json {
            Json::Array(entries) if field.repeated => {
                for (position, entry) in entries.iter().enumerate() {
                    put_entry(position, entry)?;
                }
            }
            Json::LongArray(array) if field.repeated => {
                for (position, entry) in array.entries().enumerate() {
                    put_entry(position, &entry.map_err(|error| error.at(name()))?)?;
                }
            }
            _ => put_value(out, field, json, module).map_err(|error| error.at(name()))?,
        }
    }
    Ok(())
}

/// The predicate for a list entry: its keys, or else its position.
fn label(list: &Field, entry: &Json<'_>, position: usize) -> String {
    let key = |key: &Field| {
        let Json::Object(members) = entry else {
            return None;
        };
        match &members.iter().find(|(name, _)| *name == key.name)?.1 {
            Json::Text(text) => Some(predicate(&key.name, text)),
            Json::Number(number) => Some(predicate(&key.name, number)),
            _ => None,
        }
    };
    let keys: Option<String> = list.keys().map(key).collect();
    keys.filter(|keys| !keys.is_empty())
        .unwrap_or_else(|| format!("[{}]", position + 1))
}

pub fn put_value(out: &mut Vec<u8>, field: &Field, json: &Json<'_>, module: &str) -> Result<()> {
    if let Some(inner) = field.message() {
        return put_message(out, field, |out| object(out, inner, json, module)).map(drop);
    }
    if let Some(names) = field.enumeration() {
        let Json::Text(text) = json else {
            return Err(expected("a name", json));
        };
        if !field.options.bits {
            put(out, field, enum_value(names, text.trim())?);
            return Ok(());
        }
        for name in text.split_whitespace() {
            put(out, field, enum_value(names, name)?);
        }
        return Ok(());
    }
    match (field.kind, json) {
        (Type::Bool, _) => put(out, field, Value::Number(truth(field, json)?.into())),
        (Type::Text, Json::Text(text)) => put(out, field, Value::Bytes(text.as_bytes())),
        (Type::Text, Json::Number(number)) => {
            put(out, field, Value::Bytes(number.to_string().as_bytes()));
        }
        (Type::Binary, Json::Text(text)) => {
            let bytes = BASE64_STANDARD.decode(text.as_bytes());
            let bytes = bytes.map_err(|_| expected("base64", json))?;
            put(out, field, Value::Bytes(&bytes));
        }
        (Type::Text | Type::Binary, _) => return Err(expected("a string", json)),
        _ => put(out, field, Value::Number(number(field, json)?)),
    }
    Ok(())
}

fn number(field: &Field, json: &Json<'_>) -> Result<u64> {
    let number = match json {
        Json::Number(number) => Some(*number),
        Json::Text(text) => text.trim().parse().ok(),
        _ => None,
    };
    match (number, json) {
        (Some(number), _) => Ok(number),
        (None, Json::Text(text)) if rate::is_rate(field) => rate::parse(text.trim())
            .ok_or_else(|| expected("a rate in bit/s, such as 64000 or \"2.5M\"", json)),
        (None, _) => Err(expected("a whole number from 0 to 2^64 - 1", json)),
    }
}

fn truth(field: &Field, json: &Json<'_>) -> Result<bool> {
    let empty = field.options.empty;
    match json {
        Json::Bool(value) => Ok(*value),
        Json::Text(text) if text.eq_ignore_ascii_case("true") => Ok(true),
        Json::Text(text) if text.eq_ignore_ascii_case("false") => Ok(false),
        Json::Array(values) if empty && matches!(values[..], [Json::Null]) => Ok(true),
        Json::Object(members) if empty && members.is_empty() => Ok(true),
        Json::Null if empty => Ok(true),
        _ if empty => Err(expected("[null]", json)),
        _ => Err(expected("true or false", json)),
    }
}

fn enum_value(names: &Enum, text: &str) -> Result<Value<'static>> {
    let (module, local) = text.split_once(':').unwrap_or(("", text));
    let found = names.values.iter().find(|value| {
        let mut spellings = std::iter::once(&value.name).chain(&value.aliases);
        (module.is_empty() || module.eq_ignore_ascii_case(&value.module))
            && spellings.any(|name| name.eq_ignore_ascii_case(local))
    });
    let unknown = || {
        let all: Vec<_> = names.values.iter().map(ToString::to_string).collect();
        Error::invalid(format_args!("\"{text}\" is not one of {}", all.join(", ")))
    };
    Ok(Value::Number(found.ok_or_else(unknown)?.number))
}

fn expected(what: &str, found: &Json<'_>) -> Error {
    Error::invalid(format_args!("expected {what}, found {found}"))
}
