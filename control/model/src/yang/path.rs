//! Paths to nodes, and reading and deleting by them.

mod nodes;

use std::fmt;

pub use self::nodes::Node;
use super::schema::{Field, Message};
use super::wire::{Value, identity, items, put};
use super::{Json, Model, check, decode, read, schema};
use crate::error::predicate;
use crate::{Error, Result, limits};

/// A node below a message.
///
/// An entry of a list or leaf-list is written `list=key,key` with percent-encoding (RFC 8040
/// §3.5.3), `list[leaf='key']` (an instance identifier) or `list/key`. For a list at the top of
/// a tree, `list[*]/leaf` is the key of every entry, which lists them without their contents.
#[derive(Clone)]
pub struct Path {
    root: &'static Message,
    module: &'static str,
    steps: Vec<Step>,
}

#[derive(Clone)]
struct Step {
    field: &'static Field,
    /// The [`identity`] of one entry. `None` is the whole node.
    entry: Option<Vec<u8>>,
    keys: Vec<String>,
}

impl Path {
    /// `module` is that of the message's own node, or empty at the top level.
    pub fn parse<M: Model>(text: &str, module: &'static str) -> Result<Self> {
        if text.len() > limits::TEXT_BYTES {
            return Err(Error::limit(limits::TEXT_BYTES, "bytes in a path"));
        }
        let mut path = Self {
            root: schema::of::<M>(),
            module,
            steps: Vec::new(),
        };
        let mut segments = split(text).into_iter();
        while let Some(segment) = segments.next() {
            let pushed = path.push(segment, &mut segments);
            pushed.map_err(|error| error.at(&path))?;
        }
        Ok(path)
    }

    fn push<'a>(&mut self, segment: &str, rest: &mut impl Iterator<Item = &'a str>) -> Result<()> {
        let (message, module) = self.end();
        let message = message.ok_or_else(|| Error::invalid("a leaf has nothing below it"))?;
        let (name, selector) = segment.split_at(segment.find(['=', '[']).unwrap_or(segment.len()));
        let chain = message.member(name, module);
        let chain = chain.ok_or_else(|| read::unknown(message, name, module))?;
        let field = chain[chain.len() - 1];
        let leaves: Vec<_> = match field.is_set() {
            true => vec![field],
            false => field.keys().collect(),
        };
        if selector == "[*]"
            && let ([_], [key]) = (&self.steps[..], &leaves[..])
            && field.is_keyed()
            && rest.eq([&key.name])
        {
            self.steps
                .extend(chain.into_iter().chain([*key]).map(Step::whole));
            return Ok(());
        }
        let keys = match selector.strip_prefix('=') {
            Some(keys) => keys.split(',').map(unescape).collect(),
            None if !selector.is_empty() => predicates(selector, &leaves),
            None if field.is_set() => {
                // The last step, so the slash of a prefix needs no escape.
                let value = rest.collect::<Vec<_>>().join("/");
                let value = Some(value).filter(|value| !value.is_empty());
                value.iter().map(|value| unescape(value)).collect()
            }
            None => rest.take(leaves.len()).map(unescape).collect(),
        };
        let bad = || Error::invalid("the keys are not written as those of this list").at(segment);
        let keys: Vec<String> = keys.ok_or_else(bad)?;
        if !keys.is_empty() && keys.len() != leaves.len() {
            return Err(bad());
        }
        let mut entry = Vec::new();
        for (leaf, key) in leaves.iter().zip(&keys) {
            let key = check::canonical_text(leaf, key).map_err(|error| error.at(name))?;
            read::put_value(&mut entry, leaf, &Json::Text(key), "").map_err(|e| e.at(name))?;
        }
        self.steps.extend(chain.into_iter().map(Step::whole));
        if let Some(last) = self.steps.last_mut().filter(|_| !keys.is_empty()) {
            (last.entry, last.keys) = (Some(entry), keys);
        }
        Ok(())
    }

    /// The message that the path ends in, and its module.
    fn end(&self) -> (Option<&'static Message>, &'static str) {
        let start = (Some(self.root), self.module);
        self.steps.iter().fold(start, |(_, module), step| {
            (step.field.message(), step.field.module(module))
        })
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// The name of each node, with the keys that select an entry of it.
    pub fn steps(&self) -> impl Iterator<Item = (&'static str, &[String])> {
        let named = self.steps.iter().filter(|step| !step.field.options.inline);
        named.map(|step| (step.field.name.as_str(), &step.keys[..]))
    }

    /// The rest of the path, below the container or list entry that its first `count` nodes name.
    pub fn below(&self, count: usize) -> Option<Self> {
        let named = (1..).zip(&self.steps);
        let mut named = named.filter(|(_, step)| !step.field.options.inline);
        let (split, _) = named.nth(count.checked_sub(1)?)?;
        let mut above = self.clone();
        let steps = above.steps.split_off(split);
        let (root, module) = above.end();
        Some(Self {
            root: root?,
            module,
            steps,
        })
    }

    /// A message with only this node, its ancestors and their keys. `None` if it is absent.
    pub fn get<M: Model>(&self, message: &M) -> Option<M> {
        let kept = self.get_encoded(&message.encode_to_vec())?;
        Some(decode(&kept))
    }

    pub fn get_encoded(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        keep(self.root, bytes, &self.steps)
    }

    /// The message without this node. It is an error if the node is absent, or a key.
    pub fn delete<M: Model>(&self, message: &M) -> Result<M> {
        Ok(decode(&self.delete_encoded(&message.encode_to_vec())?))
    }

    pub fn delete_encoded(&self, bytes: &[u8]) -> Result<Vec<u8>> {
        if let [.., list, leaf] = &self.steps[..]
            && list.field.keys().any(|key| key.tag == leaf.field.tag)
        {
            return Err(Error::invalid("a key cannot be deleted").at(self));
        }
        remove(self.root, bytes, &self.steps).ok_or_else(|| self.absent())
    }

    /// The error for a node that is not there.
    pub fn absent(&self) -> Error {
        Error::missing("it does not exist").at(self)
    }
}

impl Step {
    fn whole(field: &'static Field) -> Self {
        Self {
            field,
            entry: None,
            keys: Vec::new(),
        }
    }

    fn selects(&self, field: &'static Field, value: Value<'_>) -> bool {
        let is_entry = |entry: &Vec<u8>| *entry == identity(field, value);
        field.tag == self.field.tag && self.entry.as_ref().is_none_or(is_entry)
    }
}

fn keep(message: &'static Message, bytes: &[u8], steps: &[Step]) -> Option<Vec<u8>> {
    let Some((step, below)) = steps.split_first() else {
        return Some(bytes.to_vec());
    };
    let mut out = Vec::new();
    for (field, value) in items(message, bytes).filter(|&(f, v)| step.selects(f, v)) {
        match field.message() {
            Some(inner) if !below.is_empty() => {
                let mut entry = identity(field, value);
                entry.extend(keep(inner, value.bytes(), below)?);
                put(&mut out, field, Value::Bytes(&entry));
            }
            _ => put(&mut out, field, value),
        }
    }
    Some(out).filter(|out| !out.is_empty())
}

fn remove(message: &'static Message, bytes: &[u8], steps: &[Step]) -> Option<Vec<u8>> {
    let Some((step, below)) = steps.split_first() else {
        return Some(Vec::new());
    };
    let (mut out, mut found) = (Vec::new(), false);
    for (field, value) in items(message, bytes) {
        if !step.selects(field, value) {
            put(&mut out, field, value);
            continue;
        }
        found = true;
        if !below.is_empty() {
            let rest = remove(field.message()?, value.bytes(), below)?;
            if !(rest.is_empty() && field.options.inline) {
                put(&mut out, field, Value::Bytes(&rest));
            }
        }
    }
    found.then_some(out)
}

/// Splits at the slashes that are not inside a predicate's quotes.
fn split(text: &str) -> Vec<&str> {
    let (mut quote, mut bracketed) = (None, false);
    let is_separator = |character| {
        match (quote, character) {
            (Some(open), _) if character == open => quote = None,
            (None, '\'' | '"') if bracketed => quote = Some(character),
            (None, '[' | ']') => bracketed = character == '[',
            _ => {}
        }
        character == '/' && quote.is_none()
    };
    let segments = text.split(is_separator);
    segments.filter(|segment| !segment.is_empty()).collect()
}

/// The values of `[a='x'][b='y']`, in the order of `leaves`.
fn predicates(mut text: &str, leaves: &[&Field]) -> Option<Vec<String>> {
    let mut given = Vec::new();
    while !text.is_empty() {
        let (name, rest) = text.strip_prefix('[')?.split_once('=')?;
        let rest = rest.trim_start();
        let quote = rest.chars().next().filter(|c| matches!(c, '\'' | '"'))?;
        let (value, rest) = rest[1..].split_once(quote)?;
        text = rest.trim_start().strip_prefix(']')?;
        given.push((name.rsplit(':').next()?.trim(), value));
    }
    let value = |leaf: &&Field| {
        let own = if leaf.is_set() { "." } else { &leaf.name };
        let (_, value) = given.iter().find(|(name, _)| *name == own)?;
        Some((*value).to_owned())
    };
    let values: Vec<_> = leaves.iter().map(value).collect::<Option<_>>()?;
    (values.len() == given.len()).then_some(values)
}

fn unescape(text: &str) -> Option<String> {
    let mut parts = text.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (code, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(code, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}

/// Writes the path as a YANG instance identifier.
impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut parent, mut module) = (self.module, self.module);
        for Step { field, keys, .. } in &self.steps {
            module = field.module(module);
            if field.options.inline {
                continue;
            }
            match std::mem::replace(&mut parent, module) == module {
                true => write!(f, "/{}", field.name)?,
                false => write!(f, "/{module}:{}", field.name)?,
            }
            let leaves = field.keys().map(|key| key.name.as_str()).chain(["."]);
            for (leaf, key) in leaves.zip(keys) {
                f.write_str(&predicate(leaf, key))?;
            }
        }
        Ok(())
    }
}
