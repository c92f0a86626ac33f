//! YANG's merge (RFC 7950 §7.8.6, §7.9) on encoded messages.

use std::borrow::Cow;

use foldhash::HashMap;

use super::schema::{Field, Message};
use super::wire::{Value, identity, items, put, values};

pub fn merge(message: &'static Message, base: &[u8], patch: &[u8]) -> Vec<u8> {
    let (mut given, mut displaced) = (0, 0);
    for (field, _) in items(message, patch) {
        given |= field.bit;
        displaced |= field.excludes;
    }
    let mut out = Vec::with_capacity(base.len() + patch.len());
    let kept = items(message, base).fold(0, |kept, (field, _)| kept | field.bit) & !displaced;
    for field in (message.fields.iter()).filter(|field| (given | kept) & field.bit != 0) {
        let mut old = values(message, base, field);
        let new = values(message, patch, field);
        match field.message() {
            _ if given & field.bit == 0 => old.for_each(|value| put(&mut out, field, value)),
            _ if field.is_keyed() || field.is_set() => put_entries(&mut out, field, old.chain(new)),
            Some(inner) if !field.repeated => {
                let old = old.next().map_or(&[][..], Value::bytes);
                let new = new.last().map_or(&[][..], Value::bytes);
                put(&mut out, field, Value::Bytes(&merge(inner, old, new)));
            }
            _ => new.for_each(|value| put(&mut out, field, value)),
        }
    }
    out
}

/// An entry keeps the place where it first appears.
fn put_entries<'a>(out: &mut Vec<u8>, field: &'static Field, all: impl Iterator<Item = Value<'a>>) {
    let mut places = HashMap::default();
    let mut entries: Vec<Cow<'a, [u8]>> = Vec::new();
    for value in all {
        let next = places.len();
        let place = *places.entry(identity(field, value)).or_insert(next);
        match field.message() {
            None if place == next => put(out, field, value),
            None => {}
            Some(_) if place == next => entries.push(value.bytes().into()),
            Some(inner) => entries[place] = merge(inner, &entries[place], value.bytes()).into(),
        }
    }
    for entry in entries {
        put(out, field, Value::Bytes(&entry));
    }
}
