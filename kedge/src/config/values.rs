//! Single values, each checked as it is read.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::time::Duration;

use dpdk::DeviceName;
use ipnet::IpNet;
use pipeline_spec::{BitRate, Mac, Role, UeToUe};
use serde::de::{Deserialize, Deserializer, Error};

/// A type that is written as a string or a number. The error says what is expected.
pub trait Parse: Sized {
    fn parse(text: &str) -> Result<Self, String>;
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Value<T>(pub T);

impl<T> Deref for Value<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

fn parse_toml<T: Parse, E: Error>(value: toml::Value) -> Result<T, E> {
    let text = match value {
        toml::Value::String(text) => text,
        toml::Value::Integer(number) => number.to_string(),
        toml::Value::Float(number) => number.to_string(),
        other => {
            return Err(E::custom(format!(
                "expected a string or a number, not this {}",
                other.type_str()
            )));
        }
    };
    T::parse(text.trim()).map_err(E::custom)
}

impl<'de, T: Parse> Deserialize<'de> for Value<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_toml(toml::Value::deserialize(deserializer)?).map(Self)
    }
}

/// A list, or its only item without the brackets.
#[derive(Clone, Debug)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<'de, T: Parse> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let items = match toml::Value::deserialize(deserializer)? {
            toml::Value::Array(items) => items,
            item => vec![item],
        };
        items
            .into_iter()
            .map(parse_toml)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Within<const MIN: u32, const MAX: u32>(pub u32);

pub type Number<const MIN: u32, const MAX: u32> = Value<Within<MIN, MAX>>;

impl<const MIN: u32, const MAX: u32> Parse for Within<MIN, MAX> {
    fn parse(text: &str) -> Result<Self, String> {
        let number = text
            .parse()
            .ok()
            .filter(|number| (MIN..=MAX).contains(number));
        number
            .map(Self)
            .ok_or_else(|| format!("expected a whole number from {MIN} to {MAX}"))
    }
}

impl<const MIN: u32, const MAX: u32> Number<MIN, MAX> {
    /// Returns the number as any integer type that holds `MAX`.
    pub fn get<T: TryFrom<u32, Error: fmt::Debug>>(self) -> T {
        self.0.0.try_into().expect("the type holds the range")
    }
}

/// Splits "1.5 G" into its number and its unit.
fn quantity(text: &str) -> Option<(f64, &str)> {
    let end = text.find(|letter: char| !letter.is_ascii_digit() && !"._".contains(letter));
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    Some((number.replace('_', "").parse().ok()?, unit.trim()))
}

impl Parse for BitRate {
    fn parse(text: &str) -> Result<Self, String> {
        let bits = quantity(text).and_then(|(number, unit)| {
            // A capital B means bytes.
            let suffixes = ["bit/s", "bits/s", "bit", "bps", "b/s", "b"];
            let prefix = suffixes.iter().find_map(|suffix| unit.strip_suffix(suffix));
            let prefix = prefix.unwrap_or(unit).to_ascii_lowercase();
            let power = ["", "k", "m", "g", "t"]
                .iter()
                .position(|known| *known == prefix)?;
            Some(number * 1000_f64.powi(power as i32))
        });
        match bits.filter(|bits| (1e3..=1e13).contains(bits)) {
            Some(bits) => Ok(Self(bits.round() as u64)),
            None => Err(
                "expected a rate in bit/s from 1k to 10T, such as 64000, \"100M\" or \"2.5G\""
                    .into(),
            ),
        }
    }
}

impl Parse for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        let seconds = quantity(text).and_then(|(number, unit)| match &*unit.to_ascii_lowercase() {
            "ms" => Some(number / 1000.0),
            "s" => Some(number),
            "m" | "min" => Some(number * 60.0),
            "h" => Some(number * 3600.0),
            _ => None,
        });
        match seconds.filter(|seconds| (0.001..=86_400.0).contains(seconds)) {
            Some(seconds) => Ok(Self::from_micros((seconds * 1e6).round() as u64)),
            None => Err(
                "expected a time with its unit, from \"1ms\" to \"24h\", such as \"30s\"".into(),
            ),
        }
    }
}

impl Parse for Mac {
    fn parse(text: &str) -> Result<Self, String> {
        let mac = text.parse::<Mac>().map_err(|error| error.to_string())?;
        if mac.is_multicast() || mac == Mac::default() {
            return Err(
                "expected a unicast MAC address: not zero, and with an even first byte".into(),
            );
        }
        Ok(mac)
    }
}

/// The address of one host.
#[derive(Clone, Copy, Debug)]
pub struct Address(pub IpAddr);

impl Parse for Address {
    fn parse(text: &str) -> Result<Self, String> {
        let address: IpAddr = text
            .parse()
            .map_err(|_| format!("{text:?} is not an IP address, such as 192.0.2.1"))?;
        if address.is_unspecified()
            || address.is_multicast()
            || address.is_loopback()
            || address == Ipv4Addr::BROADCAST
        {
            return Err(format!(
                "{address} is not the address of a host on a network"
            ));
        }
        Ok(Self(address))
    }
}

/// A host's address with the length of its subnet.
#[derive(Clone, Copy, Debug)]
pub struct LinkAddress(pub IpNet);

impl Parse for LinkAddress {
    fn parse(text: &str) -> Result<Self, String> {
        let net: IpNet = text.parse().map_err(|_| {
            format!("{text:?} is not an address with its prefix length, such as 192.0.2.1/24")
        })?;
        // `IpNet` alone takes 010 as ten, where other tools read octal.
        Address::parse(text.split('/').next().unwrap_or(text)).map(|_| Self(net))
    }
}

impl Parse for IpNet {
    fn parse(text: &str) -> Result<Self, String> {
        let net: IpNet = text
            .parse()
            .map_err(|_| format!("{text:?} is not a prefix, such as 100.64.0.0/10 or ::/0"))?;
        if net != net.trunc() {
            return Err(format!(
                "{net} has bits set beyond its length: the prefix is {}",
                net.trunc()
            ));
        }
        Ok(net)
    }
}

impl Parse for SocketAddr {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text
            .to_ascii_lowercase()
            .replace("localhost:", "127.0.0.1:");
        text.parse().map_err(|_| {
            "expected an address and a port, such as 127.0.0.1:50051 or [::1]:50051".into()
        })
    }
}

impl Parse for DeviceName {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse::<Self>().map_err(|error| error.to_string())
    }
}

/// Of a port or an interface. It names a file, and stands before the `=` of `--in`.
#[derive(Clone, Debug)]
pub struct Name(pub String);

impl Parse for Name {
    fn parse(text: &str) -> Result<Self, String> {
        let is_barred = |letter: char| letter.is_control() || "/=".contains(letter);
        if !(1..=64).contains(&text.len()) || text.contains(is_barred) {
            return Err("a name has 1 to 64 bytes, without /, = or control characters".into());
        }
        Ok(Self(text.into()))
    }
}

fn keyword<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices
        .iter()
        .find(|(word, _)| word.eq_ignore_ascii_case(text));
    found.map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        format!("expected one of {}", words.join(", "))
    })
}

impl Parse for Role {
    fn parse(text: &str) -> Result<Self, String> {
        keyword(text, &[("anchor", Self::Anchor), ("access", Self::Access)])
    }
}

impl Parse for UeToUe {
    fn parse(text: &str) -> Result<Self, String> {
        keyword(
            text,
            &[
                ("tunnel", Self::Tunnel),
                ("core", Self::Core),
                ("drop", Self::Drop),
            ],
        )
    }
}
