//! An entry's place in its list, and the query parameters `insert` and `point` (RFC 8040 §4.8.5).

use kedge_model::proto::DataTrees;
use kedge_model::yang::Json;
use serde_json::Value;

use crate::restconf::problem::{Answer, Problem};
use crate::restconf::query::{Content, Query, bad_value};
use crate::restconf::resource::{Resource, keys_of};

pub enum Insert {
    First,
    Last,
    Before(Resource),
    After(Resource),
}

impl Insert {
    pub fn new(query: &Query) -> Answer<Option<Self>> {
        let point = query.get("point").map(|point| {
            let path = point.strip_prefix("/restconf/data").unwrap_or(point);
            Resource::parse(path).map_err(|_| bad_value("point", "the path of an entry"))
        });
        Ok(Some(match (query.get("insert"), point.transpose()?) {
            (None, None) => return Ok(None),
            (Some("first"), None) => Self::First,
            (Some("last"), None) => Self::Last,
            (Some("before"), Some(point)) => Self::Before(point),
            (Some("after"), Some(point)) => Self::After(point),
            _ => {
                let expected = "first, last, or with 'point' before or after";
                return Err(bad_value("insert", expected));
            }
        }))
    }
}

/// The entries that `trees` have of the resource's list, without state.
pub fn entries(resource: &Resource, trees: &DataTrees) -> Vec<Value> {
    let (_, mut list) = resource.extract(trees).unwrap_or_default();
    Content::Config.keep(resource.node(), &mut list);
    match list {
        Value::Array(entries) => entries,
        _ => Vec::new(),
    }
}

/// The list of `before`, with the entry of `given` where `insert` says, or else in its old place.
pub fn placed(
    target: &Resource,
    given: &DataTrees,
    before: &DataTrees,
    insert: Option<Insert>,
) -> Answer<DataTrees> {
    let (node, list) = (target.node(), target.list());
    let (given, mut all) = (entries(target, given), entries(target, before));
    let find = |all: &[Value], keys: &[String]| {
        (all.iter()).position(|entry| keys_of(node, entry) == keys)
    };
    let old = find(&all, &keys_of(node, &given[0]));
    old.map(|old| all.remove(old));
    let at = |point: Resource| {
        let is_sibling = !point.keys().is_empty() && point.list() == list;
        let found = find(&all, point.keys()).filter(|_| is_sibling);
        found.ok_or_else(|| Problem::bad_request("`point` is not another entry of this list"))
    };
    let place = match insert {
        None => old.unwrap_or(all.len()),
        Some(Insert::First) => 0,
        Some(Insert::Last) => all.len(),
        Some(Insert::Before(point)) => at(point)?,
        Some(Insert::After(point)) => at(point)? + 1,
    };
    all.splice(place..place, given);
    let text = Value::Array(all).to_string();
    Ok(list.trees(Json::parse(&text)?)?)
}
