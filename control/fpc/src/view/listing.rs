//! Contexts as they are in force, with their counters.

use kedge_model::proto::{ContextPage, ContextStatus, ListContextsRequest};
use kedge_model::{Error, Key, Kind, Result, Serial, limits};

use super::View;
use crate::state::Link;

const DEFAULT_PAGE: usize = 1000;

pub fn contexts(view: View, request: &ListContextsRequest) -> Result<ContextPage> {
    let (keys, next_page_token) = page(view, request)?;
    let contexts = keys.into_iter().map(|key| ContextStatus {
        tenant_id: key.tenant.to_string(),
        context: Some(view.live_context(key)),
        on_dpns: view
            .dpns_holding(key)
            .iter()
            .map(|dpn| dpn.to_string())
            .collect(),
        not_in_force: view.why_inactive(key).map(Error::to_string),
    });
    Ok(ContextPage {
        contexts: contexts.collect(),
        next_page_token,
    })
}

/// The contexts on one page of a listing, with the token of the next page.
pub fn page<'a>(
    view: View<'a>,
    request: &ListContextsRequest,
) -> Result<(Vec<&'a Key>, Option<String>)> {
    let first: Serial = match request.page_token.as_str() {
        "" => 0,
        token => token
            .parse()
            .map_err(|_| Error::invalid("the page token is not one of kedge's"))?,
    };
    let size = match request.page_size as usize {
        0 => DEFAULT_PAGE,
        size => size.min(limits::PAGE),
    };
    let is_wanted = |(serial, key): &(Serial, &Key)| {
        *serial >= first
            && key.kind == Kind::Context
            && request
                .tenant_id
                .as_deref()
                .is_none_or(|tenant| tenant == &*key.tenant)
    };
    let keys: Vec<_> = match &request.context_id {
        Some(id) => sessions_named(view, id)
            .into_iter()
            .filter(is_wanted)
            .collect(),
        None => view
            .state
            .keys_from(first)
            .filter(is_wanted)
            .take(size + 1)
            .collect(),
    };
    if let Some(id) = request
        .context_id
        .as_ref()
        .filter(|_| keys.is_empty() && first == 0)
    {
        return Err(Error::missing(format_args!(
            "context '{id}' does not exist"
        )));
    }
    let next_page_token = keys.get(size).map(|(serial, _)| serial.to_string());
    let keys = keys.into_iter().take(size).map(|(_, key)| key);
    Ok((keys.collect(), next_page_token))
}

/// Every tenant's context of this id, and their children.
fn sessions_named<'a>(view: View<'a>, id: &str) -> Vec<(Serial, &'a Key)> {
    let tenants = view.state.holders(&Link::Tenants);
    let named = tenants.filter_map(|tenant| {
        view.state
            .resolve(&Key::new(&tenant.tenant, Kind::Context, id))
    });
    let keys = named.flat_map(|(key, _)| std::iter::once(key).chain(view.state.children(key)));
    let mut keys: Vec<_> = keys
        .filter_map(|key| Some((view.state.record(key)?.serial, key)))
        .collect();
    keys.sort_unstable();
    keys
}
