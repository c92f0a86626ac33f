//! From an encoded message to strict RFC 7951 JSON.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value as Out};

use super::schema::{Field, Message, Type};
use super::wire::{Value, values};
use crate::proto::Format;

pub fn object(message: &'static Message, bytes: &[u8], module: &str) -> Out {
    let mut members = Map::new();
    fill(&mut members, message, bytes, module, module);
    members.into()
}

/// `parent` is the module of the JSON object. `module` differs from it inside an inline field.
fn fill(
    members: &mut Map<String, Out>,
    message: &'static Message,
    bytes: &[u8],
    parent: &str,
    module: &str,
) {
    for field in &message.fields {
        let mut module = field.module(module);
        let mut found: Vec<_> = values(message, bytes, field).collect();
        if found.is_empty() && field.implicit && field.enumeration().is_none() {
            found.push(Value::Number(0));
        }
        let Some(&last) = found.last() else { continue };
        let value = match field.message() {
            Some(inner) if field.options.inline => {
                fill(members, inner, last.bytes(), parent, module);
                continue;
            }
            _ if field.options.empty && last.number() == 0 => continue,
            _ if field.options.bits => {
                let names: Vec<_> = found.iter().map(|&bit| plain(field, bit)).collect();
                names.join(" ").into()
            }
            _ if field.repeated => found.iter().map(|&v| one(field, v, module)).collect(),
            _ => one(field, last, module),
        };
        if field.options.wide && value.is_string() {
            module = "kedge";
        }
        match module == parent {
            true => members.insert(field.name.clone(), value),
            false => members.insert(format!("{module}:{}", field.name), value),
        };
    }
}

fn one(field: &Field, value: Value<'_>, module: &str) -> Out {
    if let Some(inner) = field.message() {
        return match field.options.contents.as_str() {
            "" => object(inner, value.bytes(), module),
            contents => object(inner, value.bytes(), contents),
        };
    }
    let number = value.number();
    match field.kind {
        Type::U32 => number.into(),
        Type::U64 if field.options.wide && u32::try_from(number).is_ok() => number.into(),
        Type::Bool if field.options.empty => vec![Out::Null].into(),
        Type::Bool => (number != 0).into(),
        Type::Text if field.options.format() == Format::Id => match value.text().parse::<u32>() {
            Ok(number) if number.to_string() == value.text() => number.into(),
            _ => value.text().into(),
        },
        _ => plain(field, value).into(),
    }
}

/// A leaf's value as text.
pub fn plain(field: &Field, value: Value<'_>) -> String {
    let names = field.enumeration();
    match (field.kind, names.and_then(|all| all.value(value.number()))) {
        (_, Some(name)) => name.to_string(),
        (Type::Text, _) => value.text().to_owned(),
        (Type::Binary, _) => BASE64_STANDARD.encode(value.bytes()),
        _ => value.number().to_string(),
    }
}
