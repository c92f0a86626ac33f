//! The compiled selectors against a scan of the list.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use pipeline_spec::{Filter, LabelPosition, Masked};

use super::*;
use crate::classifier::tests::{Dice, meets};

/// `None` if it does not select the packet; else the least goes first.
fn precedence(pattern: &Pattern, fields: Fields<'_>) -> Option<(usize, u8)> {
    match pattern {
        Pattern::Acl(entries) => {
            let (_, permit) = entries.iter().find(|entry| meets(&entry.0, fields))?;
            permit.then_some((0, 0))
        }
        Pattern::Label { labels, position } => {
            let stack = fields.link?.labels.iter();
            let stack: Vec<_> = stack
                .map(|&entry| u32::from_be_bytes(entry) >> 12)
                .collect();
            let holds = match *position {
                LabelPosition::Top => labels.contains(*stack.first()?),
                LabelPosition::AboveBottom(height) => {
                    labels.contains(*stack.iter().rev().nth(height.into())?)
                }
                LabelPosition::After(indicator) => {
                    (stack.windows(2)).any(|pair| pair[0] == indicator && labels.contains(pair[1]))
                }
            };
            holds.then_some((1, 0))
        }
        Pattern::FlowLabel(label) => {
            let flow = fields.flow.filter(|flow| flow.v6)?;
            ((flow.flow_label ^ label.value) & label.mask == 0).then_some((2, 0))
        }
        Pattern::Destination(prefix) => {
            let flow = fields.flow?;
            let address: IpAddr = match flow.v6 {
                true => Ipv6Addr::from(flow.destination).into(),
                false => Ipv4Addr::from(flow.destination as u32).into(),
            };
            (prefix.contains(&address)).then_some((3, 128 - prefix.prefix_len()))
        }
    }
}

fn pattern(dice: &mut Dice, kinds: u8) -> Pattern {
    match dice.random.u8(..kinds) {
        0..4 => {
            let address = Ipv4Addr::from(dice.value(32) as u32);
            Pattern::Destination(IpNet::new(address.into(), dice.random.u8(..=32)).unwrap())
        }
        4..8 => {
            let address = Ipv6Addr::from(dice.value(128));
            Pattern::Destination(IpNet::new(address.into(), dice.random.u8(..=128)).unwrap())
        }
        8 => Pattern::FlowLabel(Masked {
            value: dice.value(20) as u32,
            mask: dice.random.choice([0xff, 0xfffff, 0xf0f00]).unwrap(),
        }),
        9..12 => Pattern::Label {
            labels: dice.span(20, |label| label as u32),
            position: match dice.random.u8(..3) {
                0 => LabelPosition::Top,
                1 => LabelPosition::AboveBottom(dice.random.u8(..3)),
                _ => LabelPosition::After(dice.value(20) as u32),
            },
        },
        _ => Pattern::Acl(
            (0..dice.random.u8(..5))
                .map(|_| (dice.rule(0.4, 0.05), dice.random.bool()))
                .collect(),
        ),
    }
}

#[test]
fn they_equal_a_scan_in_order_of_precedence() {
    let mut wins = [0; 4];
    for seed in 0..400 {
        let mut dice = Dice::new(seed, 2 + seed as usize % 40);
        let kinds = [9, 14, 14][seed as usize % 3];
        let list: Vec<_> = (0..seed as u16 % 100)
            .map(|slice| Selector {
                slice: SliceId(slice),
                interfaces: (dice.random.bool())
                    .then(|| (0..2).map(|_| InterfaceId(dice.random.u16(1..5))).collect()),
                pattern: pattern(&mut dice, kinds),
            })
            .collect();
        let selectors = Selectors::compile(&list).unwrap();
        assert_eq!(selectors.is_empty(), list.is_empty());
        assert!(kinds > 9 || selectors.needs_only_destination());
        for _ in 0..200 {
            let at = InterfaceId(dice.random.u16(..6));
            dice.packet(&Filter::default()).with(|fields| {
                let best = (list.iter())
                    .filter(|one| {
                        one.interfaces
                            .as_ref()
                            .is_none_or(|some| some.contains(&at))
                    })
                    .filter_map(|one| Some((precedence(&one.pattern, fields)?, one.slice)))
                    .min();
                let expected = best.map(|best| best.1);
                assert_eq!(selectors.select(at, fields), expected, "seed {seed}");
                if let Some(flow) = fields.flow.filter(|_| selectors.needs_only_destination()) {
                    let cheap = selectors.select_destination(
                        at,
                        flow.v6,
                        flow.destination,
                        flow.flow_label,
                    );
                    assert_eq!(cheap, expected);
                }
                best.inspect(|((kind, _), _)| wins[*kind] += 1);
            });
        }
    }
    assert!(wins.iter().all(|&count| count > 1000), "{wins:?}");
}

#[test]
fn too_many_masks_are_refused() {
    let selector = |mask| Selector {
        slice: SliceId(1),
        interfaces: None,
        pattern: Pattern::FlowLabel(Masked { value: 0, mask }),
    };
    let list: Vec<_> = (1..=65).map(selector).collect();
    assert!(Selectors::compile(&list[..64]).is_ok());
    assert!(
        Selectors::compile(&list)
            .unwrap_err()
            .contains("limit of 64")
    );
}
