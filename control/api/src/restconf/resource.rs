//! A data resource: the node that a URL names, and its place in the JSON of the whole trees.

use kedge_model::proto::{DataTrees, ErrorType};
use kedge_model::yang::{Json, Node, Path};
use kedge_model::{Error, Result, yang};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};
use serde_json::Value;

use super::problem::{Answer, Problem};

/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Each node from the top, with the keys that select an entry of it. The datastore has none.
#[derive(Clone, PartialEq)]
pub struct Resource(pub Vec<(Node, Vec<String>)>);

impl Resource {
    /// `path` is percent-encoded.
    pub fn parse(path: &str) -> Answer<Self> {
        // Some clients escape the colon after a module's name.
        let path = path.replace("%3A", ":").replace("%3a", ":");
        let path = Path::parse::<DataTrees>(&path, "").map_err(|error| match error.kind {
            ErrorType::UnknownMember => Problem::absent(error),
            _ => Problem::from(Error {
                kind: ErrorType::InvalidValue,
                ..error
            }),
        })?;
        Ok(Self(path.nodes()))
    }

    pub fn node(&self) -> Node {
        (self.0.last()).map_or_else(Node::root::<DataTrees>, |(node, _)| *node)
    }

    /// A resource has keys only if it is an entry of a list or leaf-list.
    pub fn keys(&self) -> &[String] {
        self.0.last().map_or(&[], |(_, keys)| keys)
    }

    pub fn is_state(&self) -> bool {
        self.0.iter().any(|(node, _)| node.is_state())
    }

    /// Whether the resource is in the tree of tenants, at the given depth.
    pub fn is_in_tenants_at(&self, depth: usize) -> bool {
        self.0.len() == depth && self.0[0].0.name() == "tenants"
    }

    /// Gives the ancestor that consists of the first `count` nodes.
    pub fn above(&self, count: usize) -> Self {
        Self(self.0[..count].to_vec())
    }

    pub fn child(&self, node: Node, keys: Vec<String>) -> Self {
        Self(self.0.iter().cloned().chain([(node, keys)]).collect())
    }

    /// Gives the whole list or leaf-list of which this resource is an entry.
    pub fn list(&self) -> Self {
        self.above(self.0.len() - 1).child(self.node(), Vec::new())
    }

    /// Gives the resource's path in a URL, always spelt the same way.
    pub fn url(&self) -> String {
        let (mut url, mut module) = (String::new(), "");
        for (node, keys) in &self.0 {
            url = url + "/" + &node.member_name(std::mem::replace(&mut module, node.module));
            for (position, key) in keys.iter().enumerate() {
                url.push(if position == 0 { '=' } else { ',' });
                url.extend(escaped(key));
            }
        }
        url
    }

    /// Puts this resource's path into the error.
    pub fn error(&self, error: Error) -> Error {
        match Path::parse::<DataTrees>(&self.url(), "") {
            Ok(path) => error.at(path),
            Err(_) => error,
        }
    }

    /// Its member's name and value in `trees`, which have only this entry of each list above it.
    pub fn extract(&self, trees: &DataTrees) -> Option<(String, Value)> {
        let mut found = ("ietf-restconf:data".to_owned(), yang::to_json(trees));
        let mut parent = Node::root::<DataTrees>();
        for (node, _) in &self.0 {
            let outer = match found.1 {
                Value::Array(entries) => entries.into_iter().next()?,
                other => other,
            };
            let Value::Object(members) = outer else {
                return None;
            };
            let mut members = members.into_iter();
            found = members.find(|(name, _)| parent.child(name) == Some(*node))?;
            if !found.0.contains(':') {
                found.0 = node.member_name("");
            }
            parent = *node;
        }
        Some(found)
    }

    /// The trees that have `value` as this resource's member, and only its ancestors besides.
    pub fn trees(&self, mut value: Json<'_>) -> Result<DataTrees> {
        for (depth, (node, _)) in self.0.iter().enumerate().rev() {
            let mut members = vec![(node.member_name("").into(), value)];
            let Some((parent, keys)) = self.0[..depth].last() else {
                value = Json::Object(members);
                break;
            };
            let own = parent.keys().zip(keys);
            members.extend(own.map(|(key, text)| (key.into(), Json::Text(text.clone().into()))));
            value = match keys.is_empty() {
                true => Json::Object(members),
                false => Json::Array(vec![Json::Object(members)]),
            };
        }
        yang::read(&value, "")
    }
}

pub fn escaped(key: &str) -> PercentEncode<'_> {
    utf8_percent_encode(key, ESCAPED)
}

/// The keys of an entry of `list`, from JSON that kedge wrote.
pub fn keys_of(list: Node, entry: &Value) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    match list.is_leaf() {
        true => vec![text(entry)],
        false => list.keys().map(|key| text(&entry[key])).collect(),
    }
}
