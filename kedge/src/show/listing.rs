//! Tables of YANG lists, made from their JSON so that no member goes unshown.

use serde_json::{Map, Value};

use super::table::Table;

pub type Entry = Map<String, Value>;

/// A heading, and the name of its member without the module.
pub type Column = (&'static str, &'static str);

/// Takes the members that no other column has.
pub const REST: &str = "*";

/// A name without its module.
pub fn local(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

/// The entries of a list, or the one of a container, each with the members of `parent` first.
pub fn entries(list: &Value, parent: &[(&str, Value)]) -> Vec<Entry> {
    let list = list
        .as_array()
        .map_or(std::slice::from_ref(list), |all| all);
    let entry = |own: &Entry| {
        let parent = parent.iter().cloned();
        let parent = parent.map(|(name, value)| (name.to_owned(), value));
        parent.chain(own.clone()).collect()
    };
    list.iter()
        .filter_map(Value::as_object)
        .map(entry)
        .collect()
}

/// A row for each entry of the list `inner`, or one for an entry that has none.
pub fn unfold(outer: &[Entry], inner: &str) -> Vec<Entry> {
    let rows = |entry: &Entry| {
        let others = entry.iter().filter(|(name, _)| *name != inner);
        let others: Vec<_> = others.map(|(name, own)| (&**name, own.clone())).collect();
        match entry.get(inner) {
            Some(list) => entries(list, &others),
            None => vec![entry.clone()],
        }
    };
    outer.iter().flat_map(rows).collect()
}

/// `what` names the entries, for when there are none.
pub fn table(what: &str, entries: &[Entry], columns: &[Column]) -> String {
    if entries.is_empty() {
        return format!("There are no {what}.\n");
    }
    let headings = columns.iter().map(|(heading, _)| (*heading).to_owned());
    let mut table = Table::new(headings.collect());
    let has_column = |name: &str| columns.iter().any(|(_, own)| *own == local(name));
    for entry in entries {
        let cell = |&(_, member): &Column| match member {
            REST => members(entry.iter().filter(|(name, _)| !has_column(name))),
            _ => {
                let own = entry.iter().find(|(name, _)| local(name) == member);
                own.map_or(String::new(), |(_, value)| brief(value))
            }
        };
        table.push(columns.iter().map(cell).collect());
    }
    table.take_text()
}

/// A value on one line, such as `drop qos=(mbr=64000 dscp=46) via=192.0.2.2,192.0.2.3`.
pub fn brief(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Object(own) => members(own.iter()),
        Value::Array(values) => values.iter().map(inner).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

/// Text that could be taken for several values is in quotes.
fn inner(value: &Value) -> String {
    match value {
        Value::Object(_) => format!("({})", brief(value)),
        Value::String(text) if text.contains([' ', ',', '(', ')', '"']) => value.to_string(),
        _ => brief(value),
    }
}

fn members<'a>(members: impl Iterator<Item = (&'a String, &'a Value)>) -> String {
    let pairs = members.map(|(name, value)| match inner(value) {
        text if text.is_empty() => local(name).to_owned(),
        text => format!("{}={text}", local(name)),
    });
    pairs.collect::<Vec<_>>().join(" ")
}
