//! The query parameter `fields` (RFC 8040 §4.8.3).

use kedge_model::limits;
use kedge_model::yang::Node;
use serde_json::Value;

use super::problem::{Answer, Problem};
use super::query::bad_value;

/// The children that are selected. One that selects none of its own is selected whole.
#[derive(Clone, Default)]
pub struct Fields(Vec<(String, Fields)>);

impl Fields {
    pub fn parse(mut text: &str) -> Answer<Self> {
        let is_short = text.len() <= limits::TEXT_BYTES;
        let fields = Self::list(&mut text, 0).filter(|_| is_short && text.is_empty());
        fields.ok_or_else(|| bad_value("fields", "names such as a;b/c;d(e;f), in 1024 bytes"))
    }

    fn list(text: &mut &str, depth: usize) -> Option<Self> {
        let mut fields = Self(vec![Self::item(text, depth)?]);
        while let Some(rest) = text.strip_prefix(';') {
            *text = rest;
            fields.0.push(Self::item(text, depth)?);
        }
        Some(fields)
    }

    fn item(text: &mut &str, depth: usize) -> Option<(String, Self)> {
        let (name, rest) = text.split_at(text.find([';', '/', '(', ')']).unwrap_or(text.len()));
        if name.is_empty() || depth == limits::NESTING {
            return None;
        }
        *text = rest.strip_prefix(['/', '(']).unwrap_or(rest);
        let below = match rest.chars().next() {
            Some('/') => Self(vec![Self::item(text, depth + 1)?]),
            Some('(') => {
                let below = Self::list(text, depth + 1)?;
                *text = text.strip_prefix(')')?;
                below
            }
            _ => Self::default(),
        };
        Some((name.into(), below))
    }

    pub fn check(&self, node: Node) -> Answer<()> {
        self.0.iter().try_for_each(|(name, below)| {
            let unknown =
                || format!("'{name}' in the query parameter 'fields' is not a node there");
            below.check(
                node.child(name)
                    .ok_or_else(|| Problem::bad_request(unknown()))?,
            )
        })
    }

    /// Keeps what is selected and the keys of lists, and hands each selected node to `each`.
    pub fn select(&self, node: Option<Node>, value: &mut Value, each: &dyn Fn(&mut Value)) {
        match value {
            Value::Array(entries) => {
                (entries.iter_mut()).for_each(|entry| self.select(node, entry, each));
            }
            Value::Object(members) => members.retain(|member, value| {
                let child = node.and_then(|node| node.child(member));
                let named = self.0.iter().filter(|(name, _)| match node {
                    Some(node) => node.child(name) == child,
                    None => name.rsplit(':').next() == member.rsplit(':').next(),
                });
                let named: Vec<_> = named.map(|(_, below)| &below.0).collect();
                if named.is_empty() {
                    return node.is_some_and(|node| node.keys().any(|key| key == member));
                }
                match named.iter().any(|below| below.is_empty()) {
                    true => each(value),
                    false => Self(named.into_iter().flatten().cloned().collect())
                        .select(child, value, each),
                }
                true
            }),
            _ => {}
        }
    }
}
