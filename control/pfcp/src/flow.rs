//! Flow descriptions: the IPFilterRule of RFC 6733 §4.3.1, as TS 29.212 §5.4.2 restricts it.

use std::iter::Peekable;
use std::net::IpAddr;
use std::str::{FromStr, SplitAsciiWhitespace};

use ipnet::IpNet;
use pipeline_spec::{Filter, Span, limits};

type Words<'a> = Peekable<SplitAsciiWhitespace<'a>>;

struct End {
    is_assigned: bool,
    addresses: Option<Span<IpAddr>>,
    /// `[None]` is any port.
    ports: Vec<Option<Span<u16>>>,
}

/// The filters of which a downlink packet must match one. `assigned` matches any address, since
/// the PDR checks the UE's: a router solicitation is from `assigned` though its source is
/// link-local.
pub fn parse(text: &str) -> Result<Vec<Filter>, String> {
    let text = text.trim_end_matches('\0').to_ascii_lowercase();
    let words = &mut text.split_ascii_whitespace().peekable();
    expect(words, "permit")?;
    let is_inbound = match words.next() {
        Some("out") => false,
        Some("in") => true,
        other => return Err(unexpected(other, "`out` or `in`")),
    };
    let protocol = match words.next() {
        Some("ip" | "any") => None,
        Some("icmp") => Some(1),
        Some("tcp") => Some(6),
        Some("udp") => Some(17),
        other => Some(
            other
                .and_then(number)
                .ok_or_else(|| unexpected(other, "a protocol"))?,
        ),
    };
    expect(words, "from")?;
    let from = end(words)?;
    expect(words, "to")?;
    let to = end(words)?;
    if let Some(option) = words.next() {
        return Err(format!("the option {option:?} is not supported"));
    }
    if let (Some(one), Some(other)) = (from.addresses, to.addresses)
        && one.first.is_ipv4() != other.first.is_ipv4()
    {
        return Err("its addresses are not of one IP version".into());
    }
    let limit = limits::FILTERS_PER_RULE;
    if from.ports.len().saturating_mul(to.ports.len()) > limit {
        return Err(format!("it has more than {limit} pairs of port ranges"));
    }
    let is_from_ue = match from.is_assigned == to.is_assigned {
        true => is_inbound,
        false => from.is_assigned,
    };
    let (remote, ue) = if is_from_ue { (to, from) } else { (from, to) };
    let filters = remote.ports.iter().flat_map(|&source_port| {
        ue.ports.iter().map(move |&destination_port| Filter {
            source: remote.addresses,
            destination: ue.addresses,
            protocol: protocol.map(Span::only),
            source_port,
            destination_port,
            ..Filter::default()
        })
    });
    Ok(filters.collect())
}

fn unexpected(word: Option<&str>, wanted: &str) -> String {
    match word {
        Some(word) => format!("expected {wanted}, found {word:.64?}"),
        None => format!("expected {wanted} at its end"),
    }
}

fn expect(words: &mut Words, wanted: &str) -> Result<(), String> {
    match words.next() {
        Some(word) if word == wanted => Ok(()),
        other => Err(unexpected(other, &format!("`{wanted}`"))),
    }
}

fn number<T: FromStr>(word: &str) -> Option<T> {
    word.parse().ok().filter(|_| !word.starts_with('+'))
}

/// An address, with or without a prefix length.
pub fn prefix(word: &str) -> Option<IpNet> {
    let single = || word.parse::<IpAddr>().ok().map(IpNet::from);
    word.parse().ok().or_else(single).map(|net| net.trunc())
}

fn end(words: &mut Words) -> Result<End, String> {
    let word = words.next();
    let addresses = match word {
        Some("any" | "assigned") => None,
        _ => Some(
            word.and_then(prefix)
                .ok_or_else(|| unexpected(word, "an address"))?,
        ),
    };
    let span = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let span = number(first).zip(number(last));
        let span = span.filter(|(first, last)| first <= last);
        let (first, last) = span.ok_or_else(|| unexpected(Some(range), "a port or a range"))?;
        Ok(Some(Span::new(first, last)))
    };
    let ports = match words.next_if(|word| word.starts_with(|c: char| c.is_ascii_digit())) {
        Some(list) => list.split(',').map(span).collect::<Result<_, String>>()?,
        None => vec![None],
    };
    Ok(End {
        is_assigned: word == Some("assigned"),
        addresses: addresses.map(Span::from),
        ports,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_write_a_flow_gives_its_downlink_form() {
        let dns = Filter {
            source: prefix("192.0.2.0/24").map(Span::from),
            protocol: Some(Span::only(17)),
            source_port: Some(Span::only(53)),
            ..Filter::default()
        };
        for text in [
            "permit out 17 from 192.0.2.0/24 53 to assigned",
            "permit out 17 from 192.0.2.9/24 53-53 to any\0",
            "permit in 17 from any to 192.0.2.0/24 53",
            "PERMIT  out udp from assigned to 192.0.2.0/24 53",
        ] {
            assert_eq!(parse(text), Ok(vec![dns.clone()]), "{text}");
        }
    }

    #[test]
    fn port_lists_multiply() {
        let filters = parse("permit out ip from any 1,5-9 to assigned 2,3,4").unwrap();
        assert_eq!(filters.len(), 6);
        assert_eq!(filters[5].source_port, Some(Span::new(5, 9)));
        assert_eq!(filters[5].destination_port, Some(Span::only(4)));
    }

    #[test]
    fn a_refusal_names_the_word() {
        let many = ["7"; 17].join(",");
        for (text, cause) in [
            ("deny out ip from any to any", "deny"),
            ("permit out 256 from any to any", "256"),
            ("permit out ip from !10.0.0.1 to any", "!10.0.0.1"),
            ("permit out 6 from any 9-1 to any", "9-1"),
            ("permit out 6 from any to any established", "established"),
            ("permit out 6 from ::1 to 10.0.0.1", "IP version"),
            ("permit out 6 from any", "`to`"),
            (
                &format!("permit out 6 from any {many} to any {many}"),
                "256",
            ),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
