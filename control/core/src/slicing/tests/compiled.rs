use pipeline_spec::{InterfaceId, LabelPosition, Masked, Pattern, Span};

use super::*;

#[test]
fn the_example_is_on_every_port_with_all_its_selectors() {
    let text = include_str!("../../../../../examples/slices.json");
    let slicing = next(&node(), &Policy::default(), text).unwrap().slicing;
    let slices: Vec<_> = slicing.selectors.iter().map(|own| own.slice.0).collect();
    assert_eq!((slices, slicing.ports.len()), (vec![1, 2, 2], 2));
    let [broadband, sensors] = &slicing.ports[0].slices[..] else {
        panic!("{slicing:?}");
    };
    assert_eq!(broadband.pir, Some(BitRate(80 * MBIT)));
    assert!(broadband.classes[0].strict_high);
    assert_eq!(broadband.classes[0].matches.dscps, [46]);
    assert_eq!(broadband.classes[1].cir, BitRate(24 * MBIT));
    assert_eq!(broadband.classes[1].buffer, Some(250_000));
    let (value, mask) = (200, 255);
    assert_eq!(sensors.stamp.flow_label, Some(Masked { value, mask }));
}

#[test]
fn percentages_are_of_each_port_and_then_of_the_slice() {
    let class = json!({
        "class-id": "AF41", "direction": "in-out", "guaranteed-rate-percent": 50,
        "maximum-bandwidth-percent": 25, "delay-buffer-size-percent": 10,
    });
    let phbs = json!([{
        "id": 1, "guaranteed-rate-percent": 20, "shaping-rate-percent": 80,
        "classes": {"class": [class]},
    }]);
    let slices = json!([{"name": "a", "phb": 1}]);
    let slicing = policy(phbs.clone(), slices.clone()).unwrap().slicing;
    for (port, percent) in slicing.ports.iter().zip([MBIT, 10 * MBIT]) {
        let slice = &port.slices[0];
        let (class, policer) = (&slice.classes[0], &slice.policers[0]);
        assert_eq!((slice.cir.0, class.cir.0), (20 * percent, 10 * percent));
        assert_eq!([class.pir, policer.pir], [Some(BitRate(20 * percent)); 2]);
        assert_eq!(class.buffer, Some(20 * percent / 800));
        assert_eq!(policer.matches.dscps, [34]);
    }

    let mut node = node();
    node.ports[1].speed = None;
    let refusal = next(&node, &Policy::default(), &tree(phbs, slices)).err();
    assert!(refusal.unwrap().cause.contains("port core"));
}

#[test]
fn all_profiles_fit_a_port_together() {
    let names = || (0..).zip(profiles::all().iter().map(|phb| phb.profile()));
    let phbs = names().map(|(id, name)| json!({"id": id, "profile": name}));
    let slices = names().map(|(id, name)| json!({"name": name, "phb": id}));
    let slicing = policy(phbs.collect(), slices.collect()).unwrap().slicing;
    let cirs = slicing.ports[0].slices.iter().map(|own| own.cir.0 / MBIT);
    assert_eq!(cirs.collect::<Vec<_>>(), [0, 30, 10, 1]);
}

#[test]
fn overrides_replace_the_defaults_on_their_interfaces() {
    let label = |label| json!({"mpls": {"label": label}});
    let members = json!([
        {"topology-filter": "access"},
        {"topology-filter": "core", "slice-selector-override": 2, "phb-override": 2},
    ]);
    let mut slice = member_of(selecting("a", &[label(100), label(200)]), members);
    slice["phb"] = 1.into();
    let phbs = json!([{"id": 1, "guaranteed-rate": 1}, {"id": 2, "guaranteed-rate": 2}]);
    let slicing = policy(phbs, json!([slice])).unwrap().slicing;
    let expected = [(100, 0), (200, 1), (100, 2)].map(|(label, interface)| {
        let (labels, position) = (Span::only(label), LabelPosition::Top);
        pipeline_spec::Selector {
            slice: SliceId(1),
            interfaces: Some(vec![InterfaceId(interface)]),
            pattern: Pattern::Label { labels, position },
        }
    });
    assert_eq!(slicing.selectors, expected);
    for (port, n) in slicing.ports.iter().zip([1, 2]) {
        assert_eq!(port.slices[0].cir, BitRate(n.into()));
        assert_eq!(port.slices[0].stamp.label.unwrap().0, 100 * n);
    }
}

#[test]
fn slices_on_different_interfaces_may_select_alike() {
    let on = |name| {
        let slice = selecting(name, &[prefix("10.0.0.0/8")]);
        member_of(slice, json!([{"topology-filter": name}]))
    };
    let slicing = policy(json!([]), json!([on("access"), on("core")]))
        .unwrap()
        .slicing;
    assert!(slicing.ports.iter().all(|port| port.slices.len() == 1));
}

#[test]
fn a_slice_id_under_a_high_mask_may_be_given_either_way() {
    for given in [0x5, 0x5_0000] {
        let slices = json!([selecting("a", &[slid(given, 0xffff_0000)])]);
        let (value, mask) = (0x5_0000, 0xf_0000);
        let pattern = &policy(json!([]), slices).unwrap().slicing.selectors[0].pattern;
        assert_eq!(*pattern, Pattern::FlowLabel(Masked { value, mask }));
    }
}

#[test]
fn ids_follow_the_nrp_id_and_a_removed_slices_is_not_handed_on() {
    let slices = |names: &[(&str, u32)]| {
        let all = names
            .iter()
            .map(|(name, id)| json!({"name": name, "nrp-id": id}));
        tree(json!([]), all.collect())
    };
    let first = slices(&[("a", 10), ("b", 20), ("c", 30)]);
    let first = next(&node(), &Policy::default(), &first).unwrap();
    let second = slices(&[("new", 40), ("b", 21), ("renamed", 30)]);
    let second = next(&node(), &first, &second).unwrap();
    let ids = [10, 40, 21, 30].map(|nrp_id| second.ids.slice(nrp_id).map(|id| id.0));
    assert_eq!(ids, [None, Some(4), Some(2), Some(3)]);
}

#[test]
fn slices_of_a_shared_group_take_the_link_once() {
    let slice = |name, groups| {
        let reservation =
            json!({"maximum-bandwidth-percent": 60, "shared-resource-groups": groups});
        json!({"name": name, "resource-reservation": reservation})
    };
    let [a, b, c] = [("a", vec![1]), ("b", vec![2]), ("c", vec![1, 2])].map(|(n, g)| slice(n, g));
    assert!(policy(json!([]), json!([a, b, c])).is_ok());
    let refusal = policy(json!([]), json!([a, b])).err().unwrap();
    assert!(refusal.cause.ends_with("20000000 bit/s short"), "{refusal}");
}
