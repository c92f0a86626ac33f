//! A control plane's requests, shaped like those of Open5GS.

use std::net::Ipv4Addr;

pub const SMF: [u8; 4] = [127, 0, 0, 4];
const NODE: [u8; 4] = [192, 0, 2, 1];
pub const GNB: [u8; 4] = [192, 0, 2, 2];

fn ie(kind: u16, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    [
        &kind.to_be_bytes(),
        &(value.len() as u16).to_be_bytes(),
        &value[..],
    ]
    .concat()
}

fn message(kind: u8, sequence: u32, ies: &[&[u8]]) -> Vec<u8> {
    let (flags, seid) = if kind < 50 {
        (0x20, &[][..])
    } else {
        (0x21, &[0; 8][..])
    };
    let parts = [seid, &(sequence << 8).to_be_bytes(), &ies.concat()];
    ie(u16::from_be_bytes([flags, kind]), &parts)
}

pub fn node_message(kind: u8, sequence: u32) -> Vec<u8> {
    let node_id = if kind == 1 {
        Vec::new()
    } else {
        ie(60, &[&[0], &SMF])
    };
    message(kind, sequence, &[&node_id, &ie(96, &[&[0xe8, 0, 0, 0]])])
}

/// Four PDRs, three FARs, a URR, a QER and a BAR. Without a TEID the node chooses, and the
/// downlink buffers, as at first. With one it is the session in use, and takes packets without a
/// QFI too, so that the same traffic serves FPC's contexts.
pub fn establishment(number: u32, ue: Ipv4Addr, teid: Option<u32>) -> Vec<u8> {
    let id = |kind, id: u32| ie(kind, &[&id.to_be_bytes()]);
    let octet = |kind, value| ie(kind, &[&[value]]);
    let (dnn, qer) = (ie(22, &[b"\x08internet"]), id(109, 1));
    let removal = ie(95, &[&[6]]);
    let tunnel = match teid {
        Some(teid) => ie(21, &[&[1], &teid.to_be_bytes(), &NODE]),
        None => [ie(21, &[&[0xf, 5]]), octet(124, 1)].concat(),
    };
    let text = b"permit out 58 from ff02::2/128 to assigned";
    let solicitation = ie(23, &[&[1, 0, 0, text.len() as u8], text]);
    let pdr = |own: u8, precedence, source, pdi: &[&[u8]], far, more: &[&[u8]]| {
        let pdi = ie(2, &[&octet(20, source), &pdi.concat()]);
        let parts: [&[u8]; 5] = [
            &ie(56, &[&[0, own]]),
            &id(29, precedence),
            &pdi,
            &id(108, far),
            &more.concat(),
        ];
        ie(1, &parts)
    };
    let far = |own, action, rest: &[u8]| ie(3, &[&id(108, own), &ie(44, &[&[action, 0]]), rest]);
    let to = |side, address: &[u8], teid: u32| {
        ie(
            4,
            &[
                &octet(42, side),
                &dnn,
                &ie(84, &[&[1, 0], &teid.to_be_bytes(), address]),
            ],
        )
    };
    let downlink = match teid {
        Some(teid) => far(1, 2, &to(0, &GNB, teid)),
        None => far(1, 0xc, &octet(88, 1)),
    };
    let (rate, threshold) = ([0, 5, 0xf5, 0xe1, 0], (100u64 << 20).to_be_bytes());
    let ies: [&[u8]; 13] = [
        &ie(60, &[&[0], &SMF]),
        &ie(57, &[&[2], &u64::from(number + 1).to_be_bytes(), &SMF]),
        &pdr(
            1,
            255,
            1,
            &[&dnn, &ie(93, &[&[6], &ue.octets()])],
            1,
            &[&id(81, 1), &qer],
        ),
        &pdr(2, 255, 0, &[&tunnel, &dnn], 2, &[&removal, &qer]),
        &pdr(3, 1000, 3, &[&octet(21, 7)], 1, &[&removal]),
        &pdr(4, 1, 0, &[&tunnel, &dnn, &solicitation], 3, &[&removal]),
        &downlink,
        &far(2, 2, &ie(4, &[&octet(42, 1), &dnn])),
        &far(3, 2, &to(3, &SMF, number + 1)),
        &ie(
            6,
            &[
                &id(81, 1),
                &octet(62, 2),
                &ie(37, &[&[2, 0, 0]]),
                &ie(31, &[&[1], &threshold]),
            ],
        ),
        &ie(
            7,
            &[
                &qer,
                &octet(25, 0),
                &ie(26, &[&rate, &rate]),
                &octet(124, 1),
            ],
        ),
        &ie(85, &[&octet(88, 1)]),
        &ie(159, &[b"\x08internet"]),
    ];
    message(50, number + 1, &ies)
}
