//! What a front end needs to know of the nodes along a path.

use super::Path;
use crate::yang::Model;
use crate::yang::schema::{self, Field, Message};

/// A node of the schema.
#[derive(Clone, Copy)]
pub struct Node {
    /// `None` is the root.
    field: Option<&'static Field>,
    message: Option<&'static Message>,
    pub module: &'static str,
}

impl Node {
    /// What holds the top-level nodes.
    pub fn root<M: Model>() -> Self {
        Self {
            field: None,
            message: Some(schema::of::<M>()),
            module: "",
        }
    }

    fn below(self, field: &'static Field) -> Self {
        Self {
            field: Some(field),
            message: field.message(),
            module: field.module(self.module),
        }
    }

    /// The node that a JSON member's name stands for.
    pub fn child(self, member: &str) -> Option<Self> {
        let chain = self.message?.member(member, self.module)?;
        Some(chain.into_iter().fold(self, Self::below))
    }

    pub fn name(self) -> &'static str {
        self.field.map_or("", |field| &field.name)
    }

    /// Its name as a member of a node of the module `parent` (RFC 7951 §4).
    pub fn member_name(self, parent: &str) -> String {
        match self.module == parent {
            true => self.name().into(),
            false => format!("{}:{}", self.module, self.name()),
        }
    }

    pub fn is_state(self) -> bool {
        self.field.is_some_and(|field| field.options.state)
    }

    /// A leaf or a leaf-list.
    pub fn is_leaf(self) -> bool {
        self.message.is_none()
    }

    /// A list or leaf-list whose entries a path can name.
    pub fn has_entries(self) -> bool {
        (self.field).is_some_and(|field| field.is_keyed() || field.is_set())
    }

    /// The names of a list's keys.
    pub fn keys(self) -> impl Iterator<Item = &'static str> {
        let keys = self.field.into_iter().flat_map(Field::keys);
        keys.map(|key| key.name.as_str())
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.field.map(std::ptr::from_ref) == other.field.map(std::ptr::from_ref)
    }
}

impl Path {
    /// Each node, with the keys that select an entry of it.
    pub fn nodes(&self) -> Vec<(Node, Vec<String>)> {
        let mut node = Node {
            field: None,
            message: Some(self.root),
            module: self.module,
        };
        let named = self.steps.iter().filter_map(|step| {
            node = node.below(step.field);
            (!step.field.options.inline).then(|| (node, step.keys.clone()))
        });
        named.collect()
    }
}
