//! The checks that YANG makes of any data, however it arrived.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashSet;
use ipnet::IpNet;
use pipeline_spec::Mac;

use super::schema::{Field, Message, Type};
use super::wire::{Value, identity, items, put, put_message, values};
use super::write::plain;
use crate::error::predicate;
use crate::proto::Format;
use crate::{Error, Result, limits};

/// Checks the message and encodes it again with its values in canonical form.
pub fn canonical(message: &'static Message, bytes: &[u8], module: &str) -> Result<Vec<u8>> {
    let mut out = Vec::with_capacity(bytes.len());
    fill(&mut out, message, bytes, module)?;
    Ok(out)
}

fn fill(out: &mut Vec<u8>, message: &'static Message, bytes: &[u8], module: &str) -> Result<()> {
    let mut present = 0;
    let mut entries = Entries::default();
    for (field, value) in items(message, bytes) {
        if field.options.empty && value.number() == 0 {
            continue;
        }
        let checked = check_place(message, field, present)
            .and_then(|()| put_checked(out, field, value, module, &mut entries));
        checked.map_err(|error| match field.options.inline {
            true => error,
            false => error.at(field.member_name(module) + &label(field, value)),
        })?;
        present |= field.bit;
    }
    Ok(())
}

fn check_place(message: &Message, field: &Field, present: u64) -> Result<()> {
    if field.options.state {
        return Err(Error::invalid("it is state, which only kedge writes"));
    }
    let rivals = field.excludes & present;
    match message.fields.get(rivals.trailing_zeros() as usize) {
        Some(rival) => Err(Error::invalid(format_args!(
            "{} cannot be given together with {}",
            field.name, rival.name
        ))),
        None => Ok(()),
    }
}

fn put_checked(
    out: &mut Vec<u8>,
    field: &'static Field,
    value: Value<'_>,
    module: &str,
    entries: &mut Entries,
) -> Result<()> {
    if let Some(inner) = field.message() {
        let module = field.module(module);
        let body = put_message(out, field, |out| fill(out, inner, value.bytes(), module))?;
        if !field.is_keyed() {
            return Ok(());
        }
        let entry = &out[body..];
        let absent = |key: &&'static Field| values(inner, entry, key).next().is_none();
        if let Some(key) = field.keys().find(absent) {
            return Err(Error::missing("an entry has no key").at(&key.name));
        }
        if !entries.add(field, Value::Bytes(entry)) {
            return Err(Error::invalid("another entry of the list has the same key"));
        }
        return Ok(());
    }
    let text;
    let value = match field.kind {
        Type::Text => {
            text = canonical_text(field, value.text())?;
            Value::Bytes(text.as_bytes())
        }
        Type::Binary => value,
        _ => check_number(field, value.number()).map(|()| value)?,
    };
    if !field.is_set() || entries.add(field, value) {
        put(out, field, value);
    }
    Ok(())
}

/// The entries seen so far in the lists of one message.
#[derive(Default)]
struct Entries {
    /// Apart from the others, since most lists have one entry and then need no table.
    first: Option<(u32, Vec<u8>)>,
    others: Option<HashSet<(u32, Vec<u8>)>>,
}

impl Entries {
    fn add(&mut self, field: &'static Field, value: Value<'_>) -> bool {
        let entry = (field.tag, identity(field, value));
        match &self.first {
            None => self.first.replace(entry).is_none(),
            Some(first) => *first != entry && self.others.get_or_insert_default().insert(entry),
        }
    }
}

fn label(list: &Field, entry: Value<'_>) -> String {
    let key = |key: &'static Field| {
        let value = values(list.message()?, entry.bytes(), key).next()?;
        Some(predicate(&key.name, plain(key, value)))
    };
    list.keys().filter_map(key).collect()
}

fn check_number(field: &Field, number: u64) -> Result<()> {
    if let Some(names) = field.enumeration() {
        let unknown = || Error::invalid(format_args!("{} is not a known value", number as i32));
        return names.value(number).map(drop).ok_or_else(unknown);
    }
    let widest = match field.kind {
        Type::U32 => u32::MAX.into(),
        _ => u64::MAX,
    };
    let (min, max) = (field.options.min(), field.options.max.unwrap_or(widest));
    if (min..=max).contains(&number) {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "{number} is outside the range {min} to {max}"
    )))
}

pub fn canonical_text<'a>(field: &Field, text: &'a str) -> Result<Cow<'a, str>> {
    if text.len() > limits::TEXT_BYTES {
        return Err(Error::limit(limits::TEXT_BYTES, "bytes of text"));
    }
    let address = |fits: fn(&IpAddr) -> bool| {
        // The parser takes an IPv4 address in its canonical form only.
        match text.parse::<Ipv4Addr>() {
            Ok(address) => fits(&address.into()).then_some(text.into()),
            Err(_) => Some(text.trim().parse().ok().filter(fits)?.to_string().into()),
        }
    };
    let prefix = |fits: fn(&IpAddr) -> bool| {
        let (address, length) = text.trim().split_once('/').unzip();
        let address = address.unwrap_or(text.trim()).parse().ok().filter(fits)?;
        let prefix = match length {
            Some(length) => IpNet::new(address, length.parse().ok()?).ok()?,
            None => IpNet::from(address),
        };
        Some(prefix.trunc().to_string().into())
    };
    let mac = || Some(text.trim().parse::<Mac>().ok()?.to_string().into());
    let (canonical, what) = match field.options.format() {
        Format::Unspecified | Format::Id => return Ok(text.into()),
        Format::IpAddress => (address(|_| true), "an IP address"),
        Format::Ipv4Address => (address(IpAddr::is_ipv4), "an IPv4 address"),
        Format::Ipv6Address => (address(IpAddr::is_ipv6), "an IPv6 address"),
        Format::IpPrefix => (prefix(|_| true), "an IP prefix"),
        Format::Ipv4Prefix => (prefix(IpAddr::is_ipv4), "an IPv4 prefix"),
        Format::Ipv6Prefix => (prefix(IpAddr::is_ipv6), "an IPv6 prefix"),
        Format::MacAddress => (mac(), "a MAC address"),
    };
    canonical.ok_or_else(|| Error::invalid(format_args!("\"{text}\" is not {what}")))
}
