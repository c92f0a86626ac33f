//! Which packets each class of a PHB takes.

use kedge_model::proto::{ClassDirection, ClassPriority, Phb, PhbClass};
use kedge_model::{Error, Result};
use pipeline_spec::{ClassMatch, limits};

/// The class that takes what no other does.
pub const REST: &str = "default";

pub fn all(phb: &Phb) -> &[PhbClass] {
    phb.classes.as_ref().map_or(&[], |all| &all.class)
}

pub fn in_class(class: &PhbClass) -> impl Fn(Error) -> Error + Copy {
    move |error| error.at_entry("classes/class", "class-id", class.class_id())
}

pub fn is_queue(class: &PhbClass) -> bool {
    class.direction() != ClassDirection::In
}

pub fn is_policer(class: &PhbClass) -> bool {
    matches!(
        class.direction(),
        ClassDirection::In | ClassDirection::InOut
    )
}

pub fn is_strict_high(class: &PhbClass) -> bool {
    class.priority() == ClassPriority::StrictHigh
}

/// Checks all of the classes that does not depend on a port, and gives what each one matches.
pub fn matches(classes: &[PhbClass]) -> Result<Vec<ClassMatch>> {
    for direction in [is_queue, is_policer] {
        if classes.iter().filter(|class| direction(class)).count() > limits::CLASSES_PER_SLICE {
            let what = "classes in each direction";
            return Err(Error::limit(limits::CLASSES_PER_SLICE, what).at("classes"));
        }
    }
    let mut all = Vec::new();
    for class in classes {
        let own = match_of(class).map_err(in_class(class))?;
        if is_strict_high(class) && !is_queue(class) {
            let cause = "a class with the direction in has no queue to go first";
            return Err(in_class(class)(Error::unsupported(cause).at("priority")));
        }
        for (other, theirs) in classes.iter().zip(&all) {
            check_pair(class, &own, other, theirs).map_err(in_class(class))?;
        }
        all.push(own);
    }
    Ok(all)
}

fn check_pair(
    class: &PhbClass,
    own: &ClassMatch,
    other: &PhbClass,
    theirs: &ClassMatch,
) -> Result<()> {
    let name = other.class_id();
    if is_strict_high(class) && is_strict_high(other) {
        let cause = format!("only one class may be strict-high, and \"{name}\" is");
        return Err(Error::invalid(cause).at("priority"));
    }
    if !(is_queue(class) && is_queue(other) || is_policer(class) && is_policer(other)) {
        return Ok(());
    }
    let common = |what: &str, own: &[u8], theirs: &[u8]| {
        let value = own.iter().find(|value| theirs.contains(value))?;
        Some(format!("{what} {value}"))
    };
    let shared = common("DSCP", &own.dscps, &theirs.dscps)
        .or_else(|| common("QCI", &own.qcis, &theirs.qcis))
        .or_else(|| common("MPLS class", &own.mpls_classes, &theirs.mpls_classes))
        .or_else(|| (own == theirs).then(|| "the rest".into()));
    shared.map_or(Ok(()), |shared| {
        let cause = format!("it is ambiguous: class \"{name}\" takes {shared} too");
        Err(Error::invalid(cause))
    })
}

fn match_of(class: &PhbClass) -> Result<ClassMatch> {
    let is_rest = class.class_id().eq_ignore_ascii_case(REST);
    let Some(given) = &class.r#match else {
        let cause = "a class without kedge:match needs an id that is a DSCP, such as ef, af41, \
                     cs1 or 46, or default";
        let dscp = || dscp(class.class_id()).ok_or_else(|| Error::invalid(cause).at("class-id"));
        return Ok(ClassMatch {
            dscps: if is_rest { vec![] } else { vec![dscp()?] },
            ..ClassMatch::default()
        });
    };
    let refuse = |cause: &str| Error::invalid(cause).at("kedge:match");
    let dscps = (given.dscp.iter())
        .map(|text| dscp(text).ok_or_else(|| refuse(&format!("\"{text}\" is not a DSCP"))));
    let bytes = |values: &[u32]| values.iter().map(|&value| value as u8).collect();
    let own = ClassMatch {
        dscps: dscps.collect::<Result<_>>()?,
        qcis: bytes(&given.qci),
        mpls_classes: bytes(&given.mpls_class),
    };
    match (is_rest, own == ClassMatch::default()) {
        (true, false) => Err(refuse("the class default takes what no other does")),
        (false, true) => Err(refuse("it lists no DSCP, QCI or MPLS class")),
        _ => Ok(own),
    }
}

/// A number, or a name from RFC 2474, 2597, 3246, 5865 or 8622.
fn dscp(text: &str) -> Option<u8> {
    match text.to_ascii_lowercase().as_bytes() {
        b"be" | b"df" => Some(0),
        b"le" => Some(1),
        b"va" | b"voice-admit" => Some(44),
        b"ef" => Some(46),
        [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Some((class - b'0') * 8 + (drop - b'0') * 2)
        }
        _ => text.parse().ok().filter(|&number| number < 64),
    }
}
