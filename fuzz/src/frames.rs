//! Makes frames of a fuzzer's bytes. They choose a stack of well-formed headers, so that lengths
//! and checksums do not keep them at the door, and then damage it.

use std::net::{Ipv4Addr, Ipv6Addr};

use etherparse::checksum::Sum16BitWords;

/// The node, a peer, UEs and a server, in each family.
const V4: [[u8; 4]; 7] = [
    [192, 0, 2, 1],
    [192, 0, 2, 2],
    [100, 64, 0, 1],
    [100, 64, 0, 2],
    [100, 64, 0, 3],
    [100, 64, 0, 4],
    [203, 0, 113, 9],
];
const V6: [u128; 7] = [
    0x2001_0db8_000a << 80 | 1,
    0x2001_0db8_000a << 80 | 2,
    0x2001_0db8_0001_0001 << 64 | 1,
    0x2001_0db8_0001_0002 << 64 | 1,
    0xff02 << 112 | 2,
    0x2001_0db8_0001_0004 << 64 | 1,
    0x2001_0db8_ffff << 80 | 9,
];

const MAX_DEPTH: usize = 12;

/// Gives zeros once it is used up.
pub struct Choices<'a>(pub &'a [u8]);

impl Choices<'_> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn one_of<T: Copy>(&mut self, values: &[T]) -> T {
        values[usize::from(self.byte()) % values.len()]
    }

    fn bytes(&mut self) -> Vec<u8> {
        let length = usize::from(self.byte()) % 64;
        (0..length).map(|_| self.byte()).collect()
    }

    pub fn frame(&mut self) -> Vec<u8> {
        let mut frame = vec![2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];
        let (v6, packet) = self.ip(0);
        let ether_type = if v6 { [0x86, 0xdd] } else { [8, 0] };
        frame.extend(match self.byte() % 16 {
            0..=9 => [&ether_type[..], &packet].concat(),
            10 => [&[0x81, 0, 0, self.byte()][..], &ether_type, &packet].concat(),
            11 => [
                &[0x88, 0x47, 0, self.byte() % 3, 1, self.byte()][..],
                &packet,
            ]
            .concat(),
            12 => [
                &[0x88, 0x47, 0, 1, 0, 9, 0, self.byte() % 3, 1, 9][..],
                &packet,
            ]
            .concat(),
            13 => [
                &[0x89, 0x4f, 0x0f, 0xc2, 2, 1 + u8::from(v6), 0, 0, 1, 9][..],
                &packet,
            ]
            .concat(),
            14 => [
                &[8, 6, 0, 1, 8, 0, 6, 4, 0, self.byte() % 3, 2, 0, 0, 0, 0, 7][..],
                &self.one_of(&V4),
                &[0; 6],
                &self.one_of(&V4),
            ]
            .concat(),
            _ => self.bytes(),
        });
        self.damage(frame)
    }

    fn damage(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        for _ in 0..self.byte().saturating_sub(224) % 4 {
            let (at, value) = (usize::from(self.byte()), self.byte());
            match bytes.get_mut(at % 128) {
                Some(_) if value == 0 => bytes.truncate(at),
                Some(byte) => *byte ^= value,
                None => {}
            }
        }
        bytes
    }

    fn ip(&mut self, depth: usize) -> (bool, Vec<u8>) {
        let (v6, class, ttl) = (
            self.byte() % 2 == 1,
            self.byte(),
            self.one_of(&[64, 64, 255, 1]),
        );
        let (from, to) = (
            usize::from(self.byte()) % V4.len(),
            usize::from(self.byte() % 8) % V4.len(),
        );
        let addresses = match v6 {
            true => [from, to]
                .map(|at| Ipv6Addr::from_bits(V6[at]).octets())
                .concat(),
            false => [from, to]
                .map(|at| Ipv4Addr::from(V4[at]).octets())
                .concat(),
        };
        let (mut protocol, payload) = self.upper(v6, &addresses, depth);
        let mut payload = self.damage(payload);
        let (fragment, id) = (
            self.one_of(&[0x4000, 0, 0, 0x2000, 0x2001, 1, 2, 0x1fff_u16]),
            self.byte(),
        );
        if fragment & 0x2000 != 0 {
            payload.truncate(8 * usize::from(self.byte()));
        }
        if !v6 {
            let options = if self.byte() > 224 {
                self.bytes()
            } else {
                Vec::new()
            };
            let options = &options[..options.len().min(40) & !3];
            let length = (20 + options.len() + payload.len()) as u16;
            let first = [0x45 + (options.len() / 4) as u8, class];
            let mut header = [
                &first[..],
                &length.to_be_bytes(),
                &[0, id],
                &fragment.to_be_bytes(),
                &[ttl, protocol, 0, 0],
                &addresses,
                options,
            ]
            .concat();
            let sum = checksum(&header);
            header[10..12].copy_from_slice(&sum);
            return (v6, [header, payload].concat());
        }
        let mut prepend = |kind: u8, rest: &[u8]| {
            payload = [&[protocol], rest, &payload].concat();
            protocol = kind;
        };
        if fragment & 0x3fff != 0 {
            prepend(
                44,
                &[
                    &[0][..],
                    &(fragment << 3 | fragment >> 13 & 1).to_be_bytes(),
                    &[0, 0, 0, id],
                ]
                .concat(),
            );
        }
        match self.byte() % 16 {
            14 => prepend(self.one_of(&[0, 60]), &[0, 1, 4, 0, 0, 0, 0]),
            15 => prepend(
                43,
                &[
                    &[2, 4, self.byte() % 3, 0, 0, 0, 0][..],
                    &self.one_of(&V6).to_be_bytes(),
                ]
                .concat(),
            ),
            _ => {}
        }
        let length = (payload.len() as u16).to_be_bytes();
        (
            v6,
            [
                &[0x60 | class >> 4, class << 4, 0, 7][..],
                &length,
                &[protocol, ttl],
                &addresses,
                &payload,
            ]
            .concat(),
        )
    }

    fn upper(&mut self, v6: bool, addresses: &[u8], depth: usize) -> (u8, Vec<u8>) {
        let kind = if depth < MAX_DEPTH {
            self.byte() % 12
        } else {
            0
        };
        let (inner_v6, inner) = if kind >= 4 {
            self.ip(depth + 1)
        } else {
            (false, self.bytes())
        };
        let udp = |port: u16, payload: &[u8]| {
            [
                &[8, 0x68][..],
                &port.to_be_bytes(),
                &(8 + payload.len() as u16).to_be_bytes(),
                &[0, 0],
                payload,
            ]
            .concat()
        };
        match kind {
            0 => (
                17,
                udp(
                    self.one_of(&[53, 5000, 2152]),
                    &[inner, vec![0; self.one_of(&[0, 0, 1300, 1470, 4000])]].concat(),
                ),
            ),
            1 => (
                6,
                [
                    &[
                        0,
                        80,
                        0,
                        80,
                        0,
                        0,
                        0,
                        0,
                        0,
                        0,
                        0,
                        0,
                        self.byte(),
                        2,
                        0,
                        0,
                        0,
                        0,
                        0,
                        0,
                    ][..],
                    &[2, 4, 0x23, 0],
                    &inner,
                ]
                .concat(),
            ),
            2 => (self.byte(), inner),
            3 | 4 => {
                let kind = self.one_of(&[8, 3, 11, 128, 2, 133, 135, 136]);
                let target = self.one_of(&V6).to_be_bytes();
                let head = [
                    kind,
                    if kind == 3 { 4 } else { 0 },
                    0,
                    0,
                    self.one_of(&[0, 0x60]),
                    0,
                    5,
                    0,
                ];
                let mut message =
                    [&head[..], if kind > 133 { &target } else { &[] }, &inner].concat();
                let pseudo = if v6 {
                    [addresses, &(message.len() as u16).to_be_bytes(), &[0, 58]].concat()
                } else {
                    Vec::new()
                };
                let sum = checksum(&[&pseudo[..], &message].concat());
                message[2..4].copy_from_slice(&sum);
                (if v6 { 58 } else { 1 }, message)
            }
            5 => (if inner_v6 { 41 } else { 4 }, inner),
            6 => (17, udp(5437, &inner)),
            7 => {
                let ether_type = if inner_v6 { [0x86, 0xdd] } else { [8, 0] };
                let (flags, fields): (u8, &[u8]) = self.one_of(&[
                    (0, &[][..]),
                    (0x20, &[0, 0, 0, 1]),
                    (0x30, &[0, 0, 0, 1, 0, 0, 0, 5]),
                ]);
                (47, [&[flags, 0][..], &ether_type, fields, &inner].concat())
            }
            _ => {
                let (flags, message, teid) = (
                    self.byte() % 8,
                    self.one_of(&[255, 255, 255, 255, 1, 2, 26, 254]),
                    self.byte() % 6,
                );
                let mut rest = if flags == 0 {
                    Vec::new()
                } else {
                    vec![0, 9, 3]
                };
                for _ in 0..if flags & 4 != 0 { self.byte() % 10 } else { 0 } {
                    rest.extend([
                        self.one_of(&[0x85, 0xc0, 0x40, 0x41, 0x90, 0xd0]),
                        1,
                        0x10,
                        self.byte() % 8,
                    ]);
                }
                rest.extend((flags != 0).then_some(0));
                rest.extend(if message == 26 {
                    vec![16, 0, 0, 0, teid, 133, 0, 4, 192, 0, 2, 2]
                } else {
                    inner
                });
                (
                    17,
                    udp(
                        2152,
                        &[
                            &[0x30 | flags, message][..],
                            &(rest.len() as u16).to_be_bytes(),
                            &[0, 0, 0, teid],
                            &rest,
                        ]
                        .concat(),
                    ),
                )
            }
        }
    }
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new()
        .add_slice(bytes)
        .ones_complement()
        .to_ne_bytes()
}
