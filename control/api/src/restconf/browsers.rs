//! Keeps web pages from driving the node through an operator's browser.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{Request, StatusCode, header};

use super::problem::{Answer, Problem};

fn forbidden(cause: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "access-denied", cause)
}

/// Returns the host and port that the client called. `names` is `None` under TLS, where the node's
/// certificate shows a browser that a name is not the node's.
pub fn check<B>(request: &Request<B>, names: Option<&[String]>) -> Answer<Authority> {
    let headers = request.headers();
    let hosts: Vec<_> = headers.get_all(header::HOST).iter().collect();
    let authority = match hosts[..] {
        [host] => Authority::try_from(host.as_bytes()).ok(),
        _ => None,
    };
    let authority = authority.filter(|authority| !authority.as_str().contains('@'));
    let authority = authority.ok_or_else(|| Problem::bad_request("expected one valid Host"))?;

    // A page's own name can be made to resolve to this node. An address cannot.
    let host = authority.host().trim_end_matches('.');
    let is_host = |name: &str| name.trim_end_matches('.').eq_ignore_ascii_case(host);
    if let Some(names) = names
        && host.trim_matches(['[', ']']).parse::<IpAddr>().is_err()
        && !is_host("localhost")
        && !names.iter().any(|name| is_host(name))
    {
        return Err(forbidden(format_args!(
            "the Host {host} is not an address, localhost, or one of `host_names` in [control]"
        )));
    }

    // kedge serves no pages, so every Origin is another site's. A browser leaves it out of a plain
    // GET, and says in the other header whether the user typed the URL.
    let site = headers.get("sec-fetch-site");
    if headers.contains_key(header::ORIGIN) || site.is_some_and(|site| site != "none") {
        return Err(forbidden(
            "the request has an Origin or Sec-Fetch-Site, and kedge takes none from web pages",
        ));
    }
    Ok(authority)
}
