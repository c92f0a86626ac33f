//! From the path of a refusal to the line of the file that it is about.

use std::borrow::Cow;
use std::collections::VecDeque;

use super::Json;

/// One node of an instance identifier, without its module.
struct Step<'a> {
    name: &'a str,
    /// What stands in each pair of brackets: a key and its value, or no key and a position.
    predicates: Vec<(&'a str, &'a str)>,
}

/// The line of the deepest node that `text` has of the path at the start of `refusal`.
pub fn line_of(text: &str, refusal: &str) -> Option<usize> {
    let steps = steps(refusal);
    steps.first()?;
    let root = Json::parse_whole(text).ok()?;
    let (mut node, mut name) = (&root, None);
    for step in &steps {
        match step.find(node) {
            Some((own, inner)) => (name, node) = (Some(own), inner),
            // An entity's path starts at its tenant, which an operation does not spell out.
            None if name.is_none() => {}
            None => break,
        }
    }
    // A name without escapes is a slice of the text.
    let Cow::Borrowed(name) = name? else {
        return None;
    };
    let offset = name.as_ptr().addr() - text.as_ptr().addr();
    Some(text[..offset].matches('\n').count() + 1)
}

fn steps(mut refusal: &str) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    while let Some(rest) = refusal.strip_prefix('/') {
        let ends = [rest.find(['/', '[']), rest.find(": ")];
        let (name, mut rest) = rest.split_at(ends.into_iter().flatten().min().unwrap_or(0));
        let mut predicates = Vec::new();
        while let Some((pair, after)) = predicate(rest) {
            predicates.push(pair);
            rest = after;
        }
        steps.push(Step {
            name: local(name),
            predicates,
        });
        refusal = rest;
    }
    steps
}

fn predicate(text: &str) -> Option<((&str, &str), &str)> {
    let inside = text.strip_prefix('[')?;
    if inside.starts_with(|first: char| first.is_ascii_digit()) {
        let (position, rest) = inside.split_once(']')?;
        return Some((("", position), rest));
    }
    let (key, quoted) = inside.split_once('=')?;
    let (quote, quoted) = quoted.split_at_checked(1)?;
    let (value, rest) = quoted.split_once(&format!("{quote}]"))?;
    Some(((key, value), rest))
}

fn local(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

type Found<'a, 'text> = (&'a Cow<'text, str>, &'a Json<'text>);

impl Step<'_> {
    /// The node below `parent`, with the name that marks its line. A list's entry is known by its
    /// keys, so it may be at any depth.
    fn find<'a, 'text>(&self, parent: &'a Json<'text>) -> Option<Found<'a, 'text>> {
        let mut waiting = VecDeque::from([parent]);
        while let Some(node) = waiting.pop_front() {
            match node {
                Json::Array(entries) => waiting.extend(entries),
                Json::Object(members) => {
                    let mut named = members.iter().filter(|(name, _)| self.is_named(name));
                    if let Some(found) = named.find_map(|(name, value)| self.entry(name, value)) {
                        return Some(found);
                    }
                    self.predicates.first()?;
                    waiting.extend(members.iter().map(|(_, value)| value));
                }
                _ => {}
            }
        }
        None
    }

    fn is_named(&self, name: &str) -> bool {
        local(name) == self.name || local(name) == "input" && self.name.starts_with("configure")
    }

    fn entry<'a, 'text>(
        &self,
        list: &'a Cow<'text, str>,
        value: &'a Json<'text>,
    ) -> Option<Found<'a, 'text>> {
        let entries = match value {
            _ if self.predicates.is_empty() => return Some((list, value)),
            Json::Array(entries) => &entries[..],
            alone => std::slice::from_ref(alone),
        };
        let entry = match self.predicates[0] {
            ("", position) => entries.get(position.parse::<usize>().ok()?.checked_sub(1)?)?,
            (".", _) => value,
            // A refusal has addresses in lower case.
            _ => [str::eq, str::eq_ignore_ascii_case]
                .into_iter()
                .find_map(|same| entries.iter().find(|entry| self.has_keys(entry, same)))?,
        };
        Some(match entry {
            Json::Object(members) => (members.first().map_or(list, |(name, _)| name), entry),
            _ => (list, entry),
        })
    }

    fn has_keys(&self, entry: &Json<'_>, same: fn(&str, &str) -> bool) -> bool {
        let Json::Object(members) = entry else {
            return false;
        };
        self.predicates.iter().all(|(key, wanted)| {
            let mut own = members.iter().filter(|(name, _)| local(name) == *key);
            own.any(|(_, value)| match value {
                Json::Text(text) => same(text, wanted),
                Json::Number(number) => wanted.parse() == Ok(*number),
                _ => false,
            })
        })
    }
}
