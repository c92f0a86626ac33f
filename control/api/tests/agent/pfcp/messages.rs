//! PFCP messages as a control plane writes and reads them, by the numbers of TS 29.244.

use std::net::SocketAddr;

use kedge_pfcp::{Datagram, Path};

pub const SETUP: u8 = 5;
pub const ESTABLISH: u8 = 50;
pub const MODIFY: u8 = 52;
pub const DELETE: u8 = 54;
pub const REPORT: u8 = 56;
pub const SMF: [u8; 4] = [127, 0, 0, 4];

pub fn ie(kind: u16, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    let length = (value.len() as u16).to_be_bytes();
    [&kind.to_be_bytes(), &length, &value[..]].concat()
}

pub fn id(kind: u16, id: u32) -> Vec<u8> {
    ie(kind, &[&id.to_be_bytes()])
}

pub fn message(kind: u8, seid: u64, sequence: u32, ies: &[u8]) -> Datagram {
    let (seid, has_seid) = (seid.to_be_bytes(), kind >= ESTABLISH);
    let parts = [
        &seid[..8 * usize::from(has_seid)],
        &(sequence << 8).to_be_bytes(),
        ies,
    ];
    let [local, remote] = [[127, 0, 0, 7], SMF].map(|own| SocketAddr::from((own, 8805)));
    Datagram {
        path: Path { local, remote },
        bytes: ie(
            u16::from_be_bytes([0x20 | u8::from(has_seid), kind]),
            &parts,
        ),
    }
}

/// The IEs of an association setup, which also serve for a heartbeat response.
pub fn identity() -> Vec<u8> {
    [ie(60, &[&[0], &SMF]), id(96, 3_900_000_000)].concat()
}

/// The UE IP Address of 100.64.0.N.
pub fn address(n: u8) -> Vec<u8> {
    ie(93, &[&[2, 100, 64, 0, n]])
}

pub fn fteid(teid: u32) -> Vec<u8> {
    ie(21, &[&[1], &teid.to_be_bytes(), &[192, 0, 2, 1]])
}

/// A PDR of URR 1, whose FAR is 1 from the access side and 2 from the core.
pub fn pdr(number: u16, source: u8, pdi: &[u8]) -> Vec<u8> {
    let pdi = ie(2, &[&ie(20, &[&[source]]), pdi]);
    let far = id(108, u32::from(source) + 1);
    ie(
        1,
        &[&ie(56, &[&number.to_be_bytes()]), &pdi, &far, &id(81, 1)],
    )
}

/// A session whose SEID at the control plane is `n`. It reports each 3,000 bytes and each 5 s.
pub fn establishment(n: u8, fteid: &[u8], address: &[u8]) -> Vec<u8> {
    let far = |own, side, more: &[u8]| {
        let parameters = ie(4, &[&ie(42, &[&[side]]), more]);
        ie(3, &[&id(108, own), &ie(44, &[&[2]]), &parameters])
    };
    let threshold = ie(31, &[&[1], &3000u64.to_be_bytes()]);
    let method = [ie(62, &[&[2]]), ie(37, &[&[3, 0]])].concat();
    [
        identity(),
        ie(57, &[&[2], &u64::from(n).to_be_bytes(), &SMF]),
        pdr(1, 0, &[fteid, address].concat()),
        pdr(2, 1, address),
        far(1, 1, &[]),
        far(2, 0, &ie(84, &[&[1, 0, 0, 0, 0, n, 192, 0, 2, 2]])),
        ie(6, &[&id(81, 1), &method, &threshold, &id(64, 5)]),
    ]
    .concat()
}

pub fn number(bytes: &[u8]) -> u64 {
    (bytes.iter()).fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The values of the IEs of one type.
pub fn values(mut ies: &[u8], kind: u64) -> Vec<&[u8]> {
    let mut found = Vec::new();
    while !ies.is_empty() {
        let (own, rest) = ies.split_at(4 + number(&ies[2..4]) as usize);
        found.extend((number(&own[..2]) == kind).then_some(&own[4..]));
        ies = rest;
    }
    found
}

pub struct Received {
    pub kind: u8,
    pub seid: u64,
    pub sequence: u32,
    pub ies: Vec<u8>,
}

impl Received {
    pub fn new(Datagram { bytes, .. }: &Datagram) -> Self {
        let (seid, rest) = bytes[4..].split_at(8 * usize::from(bytes[0] & 1));
        Self {
            kind: bytes[1],
            seid: number(seid),
            sequence: number(&rest[..3]) as u32,
            ies: rest[4..].into(),
        }
    }

    pub fn cause(&self) -> u8 {
        values(&self.ies, 19)[0][0]
    }

    /// The node's SEID in an establishment response.
    pub fn nodes_seid(&self) -> u64 {
        number(&values(&self.ies, 57)[0][1..9])
    }

    /// The UR-SEQN and the total volume of each usage report.
    pub fn usage(&self) -> Vec<(u64, u64)> {
        let reports = (78..=80).flat_map(|kind| values(&self.ies, kind));
        let read = |own| {
            (
                number(values(own, 104)[0]),
                number(&values(own, 66)[0][1..9]),
            )
        };
        reports.map(read).collect()
    }
}
