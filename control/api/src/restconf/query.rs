//! Query parameters (RFC 8040 §4.8), and what they leave of a reply.

use kedge_model::yang::Node;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::fields::Fields;
use super::problem::{Answer, Problem};

pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn parse(text: &str) -> Answer<Self> {
        let decode = |text| match percent_decode_str(text).decode_utf8() {
            Ok(text) => Ok(text.into_owned()),
            Err(_) => Err(Problem::bad_request("the query is not UTF-8")),
        };
        let mut query = Self(Vec::new());
        for parameter in text.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let name = decode(name)?;
            if query.get(&name).is_some() {
                let cause = format!("the query parameter '{name}' is given twice");
                return Err(Problem::bad_request(cause));
            }
            query.0.push((name, decode(value)?));
        }
        Ok(query)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        let found = self.0.iter().find(|(own, _)| own == name);
        found.map(|(_, value)| value.as_str())
    }

    /// Refuses any parameter but these.
    pub fn only(&self, names: &[&str]) -> Answer<()> {
        let Some((other, _)) = self.0.iter().find(|(own, _)| !names.contains(&&**own)) else {
            return Ok(());
        };
        let taken = Some(names.join(", ")).filter(|names| !names.is_empty());
        Err(Problem::bad_request(format_args!(
            "the query parameter '{other}' is not supported here; this request takes {}",
            taken.as_deref().unwrap_or("none")
        )))
    }
}

pub fn bad_value(name: &str, expected: &str) -> Problem {
    Problem::bad_request(format_args!(
        "the query parameter '{name}' takes {expected}"
    ))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    All,
    Config,
    State,
}

impl Content {
    /// Removes the nodes that `content` does not ask for. Returns false if nothing is left.
    pub fn keep(self, node: Node, value: &mut Value) -> bool {
        if self == Self::All || node.is_state() || node.is_leaf() {
            return self == Self::All || node.is_state() == (self == Self::State);
        }
        match value {
            Value::Array(entries) => {
                entries.retain_mut(|entry| self.keep(node, entry));
                !entries.is_empty()
            }
            Value::Object(members) => {
                let mut is_wanted = self == Self::Config;
                members.retain(|name, value| {
                    let is_kept = node.child(name).is_some_and(|own| self.keep(own, value));
                    is_wanted |= is_kept;
                    is_kept || node.keys().any(|key| key == name)
                });
                is_wanted
            }
            _ => false,
        }
    }
}

/// The parameters of a GET.
pub struct View {
    pub content: Content,
    depth: Option<u16>,
    fields: Option<Fields>,
}

impl View {
    pub fn new(query: &Query, content: Content) -> Answer<Self> {
        query.only(&["content", "depth", "fields", "with-defaults"])?;
        if !matches!(query.get("with-defaults"), None | Some("explicit")) {
            return Err(bad_value("with-defaults", "only explicit"));
        }
        let content = match query.get("content") {
            None => content,
            Some("all") => Content::All,
            Some("config") => Content::Config,
            Some("nonconfig") => Content::State,
            Some(_) => return Err(bad_value("content", "all, config or nonconfig")),
        };
        let depth = match query.get("depth").filter(|depth| *depth != "unbounded") {
            None => None,
            Some(depth) => match depth.parse() {
                Ok(depth @ 1..) => Some(depth),
                _ => return Err(bad_value("depth", "1 to 65535, or unbounded")),
            },
        };
        Ok(Self {
            content,
            depth,
            fields: query.get("fields").map(Fields::parse).transpose()?,
        })
    }

    /// Applies `fields` and `depth` to the value of the target, whose schema is `node` if known.
    pub fn trim(&self, node: Option<Node>, value: &mut Value) -> Answer<()> {
        match &self.fields {
            Some(fields) => {
                node.map_or(Ok(()), |node| fields.check(node))?;
                fields.select(node, value, &|value| self.cut(value));
            }
            None => self.cut(value),
        }
        Ok(())
    }

    /// Cuts off what lies too deep, counting `value` itself as depth 1.
    fn cut(&self, value: &mut Value) {
        fn cut(value: &mut Value, depth: u16) {
            match value {
                Value::Array(entries) => entries.iter_mut().for_each(|entry| cut(entry, depth)),
                Value::Object(members) if depth == 1 => members.clear(),
                Value::Object(members) => members.values_mut().for_each(|own| cut(own, depth - 1)),
                _ => {}
            }
        }
        self.depth.into_iter().for_each(|depth| cut(value, depth));
    }
}
