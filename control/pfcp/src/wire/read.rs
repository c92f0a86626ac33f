//! Reading IEs. Bytes after those that we know are ignored, and missing flag octets are zero, so
//! that other releases' IEs are understood (TS 29.244 §7.6.7, §8.1.1).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::IeType;
use crate::settings::NodeId;
use crate::wire::fault::{Cause, Fault, Result};

/// A run of IEs whose lengths add up.
#[derive(Clone, Copy, Default)]
pub struct Group<'a>(&'a [u8]);

/// What is left to read of one IE's value.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub kind: IeType,
    pub rest: &'a [u8],
}

fn split(bytes: &[u8]) -> Option<(u16, &[u8], &[u8])> {
    let (&[a, b, c, d], rest) = bytes.split_first_chunk()?;
    let (value, rest) = rest.split_at_checked(u16::from_be_bytes([c, d]).into())?;
    Some((u16::from_be_bytes([a, b]), value, rest))
}

impl<'a> Group<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut rest = bytes;
        while let Some((_, _, after)) = split(rest) {
            rest = after;
        }
        let kind = rest
            .first_chunk()
            .map(|&kind| u16::from_be_bytes(kind).into());
        match kind.filter(|&kind| kind != IeType::Unknown) {
            _ if rest.is_empty() => Ok(Self(bytes)),
            Some(kind) => Err(Fault::of_ie(Cause::InvalidLength, kind, "is cut off")),
            None => Err(Fault::new(Cause::InvalidLength, "an IE is cut off")),
        }
    }

    fn raw(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        let mut bytes = self.0;
        std::iter::from_fn(move || {
            let (kind, value, rest) = split(bytes)?;
            bytes = rest;
            Some((kind, value))
        })
    }

    /// The IEs that have a value.
    pub fn fields(self) -> impl Iterator<Item = Field<'a>> {
        let filled = self.raw().filter(|(_, value)| !value.is_empty());
        filled.map(|(kind, rest)| Field {
            kind: kind.into(),
            rest,
        })
    }

    /// The IEs of one type, including those without a value.
    pub fn all(self, kind: IeType) -> impl Iterator<Item = Field<'a>> {
        let wanted = self.raw().filter(move |&(own, _)| own == kind as u16);
        wanted.map(move |(_, rest)| Field { kind, rest })
    }

    pub fn has(self, kind: IeType) -> bool {
        self.all(kind).next().is_some()
    }

    pub fn get(self, kind: IeType) -> Option<Field<'a>> {
        self.all(kind).find(|field| !field.rest.is_empty())
    }

    pub fn need(self, kind: IeType) -> Result<Field<'a>> {
        self.all(kind).next().ok_or_else(|| Fault::missing(kind))
    }

    /// The flags of an IE, or zero if it is absent.
    pub fn flags(self, kind: IeType) -> u32 {
        self.get(kind).map_or(0, Field::flags)
    }

    /// The ids of an IE that repeats. `None` without it; one without a value lists none.
    pub fn ids(self, kind: IeType) -> Result<Option<Vec<u32>>> {
        let filled = self.all(kind).filter(|field| !field.rest.is_empty());
        let mut ids = (filled.map(|mut field| field.u32())).collect::<Result<Vec<_>>>()?;
        ids.sort_unstable();
        ids.dedup();
        Ok(self.has(kind).then_some(ids))
    }
}

impl<'a> Field<'a> {
    fn too_short(&self) -> Fault {
        Fault::of_ie(Cause::InvalidLength, self.kind, "is too short")
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest
            .split_off(..length)
            .ok_or_else(|| self.too_short())
    }

    /// A number of up to eight bytes.
    pub fn number(&mut self, length: usize) -> Result<u64> {
        let bytes = self.take(length)?.iter();
        Ok(bytes.fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn u8(&mut self) -> Result<u8> {
        Ok(self.number(1)? as u8)
    }

    pub fn u16(&mut self) -> Result<u16> {
        Ok(self.number(2)? as u16)
    }

    pub fn u32(&mut self) -> Result<u32> {
        Ok(self.number(4)? as u32)
    }

    pub fn seconds(&mut self) -> Result<Duration> {
        Ok(Duration::from_secs(self.number(4)?))
    }

    /// A time where zero turns the timer off.
    pub fn timer(&mut self) -> Result<Option<Duration>> {
        Ok(Some(self.seconds()?).filter(|time| !time.is_zero()))
    }

    /// Reads a part that a flag announces.
    pub fn when<T>(
        &mut self,
        present: bool,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        present.then(|| read(self)).transpose()
    }

    pub fn ipv4(&mut self) -> Result<Ipv4Addr> {
        Ok(self.u32()?.into())
    }

    pub fn ipv6(&mut self) -> Result<Ipv6Addr> {
        Ok((u128::from(self.number(8)?) << 64 | u128::from(self.number(8)?)).into())
    }

    /// Reads up to four octets of flags, of which the first has the lowest bits.
    pub fn flags(self) -> u32 {
        let octets = self.rest.iter().take(4).rev();
        octets.fold(0, |flags, &octet| flags << 8 | u32::from(octet))
    }

    pub fn group(self) -> Result<Group<'a>> {
        Group::new(self.rest)
    }

    /// A domain name or DNN, as length-prefixed labels or as plain text (§8.2.4).
    pub fn name(self) -> Result<String> {
        let bytes = self.rest.strip_suffix(&[0]).unwrap_or(self.rest);
        if bytes.len() > 255 {
            return Err(Fault::incorrect(self.kind, "is longer than 255 bytes"));
        }
        let (mut rest, mut dotted) = (bytes, Vec::with_capacity(bytes.len()));
        while let Some((&length @ 1..64, after)) = rest.split_first()
            && let Some((label, after)) = after.split_at_checked(length.into())
        {
            dotted.extend((!dotted.is_empty()).then_some(b'.'));
            dotted.extend(label);
            rest = after;
        }
        Ok(String::from_utf8_lossy(if rest.is_empty() { &dotted } else { bytes }).into())
    }

    /// Reads a Node ID (§8.2.38).
    pub fn node_id(mut self) -> Result<NodeId> {
        match self.u8()? & 0xf {
            0 => Ok(NodeId::Address(self.ipv4()?.into())),
            1 => Ok(NodeId::Address(self.ipv6()?.into())),
            2 if self.rest.is_empty() => Err(self.too_short()),
            2 => Ok(NodeId::Name(self.name()?.to_ascii_lowercase())),
            _ => Err(Fault::incorrect(self.kind, "is of an unknown type")),
        }
    }

    /// The SEID of an F-SEID (§8.2.37).
    pub fn seid(mut self) -> Result<u64> {
        let (flags, seid) = (self.u8()?, self.number(8)?);
        let v4 = self.when(flags & 2 != 0, Self::ipv4)?;
        match (v4, self.when(flags & 1 != 0, Self::ipv6)?) {
            (None, None) => Err(Fault::incorrect(self.kind, "has no address")),
            _ => Ok(seid),
        }
    }
}
