//! The PHBs that `profile` can name.

use std::sync::LazyLock;

use kedge_model::proto::{ClassPriority, Phb, PhbClass, PhbClasses};
use kedge_model::{Error, Result};

/// Each one's name, its CIR and PIR in percent of the port, and the percentage of that PIR which
/// its strict-high class for EF may take.
const PROFILES: [(&str, u32, u32, Option<u32>); 4] = [
    ("best-effort", 0, 100, None),
    ("embb", 30, 100, Some(10)),
    ("urllc", 10, 20, Some(100)),
    ("miot", 1, 10, None),
];

static PHBS: LazyLock<[Phb; 4]> = LazyLock::new(|| {
    let expedited = |most| PhbClasses {
        class: vec![PhbClass {
            class_id: Some("ef".into()),
            priority: Some(ClassPriority::StrictHigh.into()),
            maximum_bandwidth_percent: (most < 100).then_some(most),
            ..PhbClass::default()
        }],
    };
    PROFILES.map(|(name, cir, pir, high)| Phb {
        profile: Some(name.into()),
        guaranteed_rate_percent: (cir > 0).then_some(cir),
        shaping_rate_percent: (pir < 100).then_some(pir),
        classes: high.map(expedited),
        ..Phb::default()
    })
});

pub fn all() -> &'static [Phb] {
    &*PHBS
}

/// The custom PHB that `phb` is or names.
pub fn expand(phb: &Phb) -> Result<&Phb> {
    let Some(name) = &phb.profile else {
        return Ok(phb);
    };
    let found = (all().iter()).find(|known| known.profile().eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        let known = PROFILES.map(|profile| profile.0).join(", ");
        Error::missing(format_args!("\"{name}\" is not one of {known}")).at("profile")
    })
}
