//! A parent context with its children, which together make one session.

use kedge_model::proto::{AdminState, Context, SessionState};
use kedge_model::{Error, Key, Result, Serial, limits, yang};
use pipeline_spec::SubscriberId;

use super::{Bearer, Compiler, SharedMeter, rates};
use crate::state::{State, subscriber};

pub struct Member {
    pub key: Key,
    pub serial: Serial,
    pub context: Context,
}

impl Member {
    fn is_complete(&self) -> bool {
        self.context.session_state() != SessionState::Incomplete
    }

    fn is_virtual(&self) -> bool {
        self.context.admin_state() == AdminState::Virtual
    }
}

/// A parent context and its children, decoded. The parent is the first member.
pub struct SessionContexts {
    pub members: Vec<Member>,
}

impl SessionContexts {
    pub fn load(state: &State, parent: &Key) -> Result<Self> {
        Self::load_with(state, parent, None)
    }

    /// `decoded` is the parent context, if the caller has it already.
    pub fn load_with(state: &State, parent: &Key, mut decoded: Option<Context>) -> Result<Self> {
        let mut members = Vec::with_capacity(1);
        for key in std::iter::once(parent).chain(state.children(parent)) {
            if members.len() == limits::BEARERS {
                let error = Error::limit(limits::BEARERS, "bearers in a session");
                return Err(error.at(key.path()));
            }
            members.extend(state.record(key).map(|record| {
                Member {
                    key: key.clone(),
                    serial: record.serial,
                    context: decoded
                        .take()
                        .unwrap_or_else(|| yang::decode(&record.bytes)),
                }
            }));
        }
        Ok(Self { members })
    }

    pub fn parent(&self) -> &Member {
        &self.members[0]
    }

    pub fn subscriber(&self) -> SubscriberId {
        let parent = self.parent();
        let named = subscriber(&parent.context, &parent.key.tenant);
        named.unwrap_or(SubscriberId(parent.serial))
    }

    /// Visits the shared rates that active members state, with each member's position.
    pub fn visit_shared_rates(&mut self, mut visit: impl FnMut(usize, SharedMeter, &mut u64)) {
        let service = self.parent().context.service().to_owned();
        for (position, member) in self.members.iter_mut().enumerate() {
            if member.is_complete() && !member.is_virtual() {
                let visit = &mut |meter, rate: &mut u64| visit(position, meter, rate);
                rates::visit_shared_rates(&mut member.context, &service, visit);
            }
        }
    }
}

impl Compiler<'_> {
    /// The bearers that the data plane is to have, the parent's first. Virtual ones are checked
    /// and left out. Incomplete ones are just left out.
    pub fn bearers(&self, contexts: &SessionContexts) -> Result<Vec<Bearer>> {
        let parent = contexts.parent();
        if !self.is_here(&parent.key, &parent.context) {
            return Ok(Vec::new());
        }
        let (mut bearers, root) = (
            Vec::with_capacity(contexts.members.len()),
            self.localized(&parent.context),
        );
        for member in &contexts.members {
            if !member.is_complete() || !parent.is_complete() {
                continue;
            }
            let at = |error: Error| error.at(member.key.path());
            let above = (member.serial != parent.serial).then_some(&*root);
            if let Some(above) = above {
                check_child(&member.context, above).map_err(at)?;
            }
            let bearer = self.bearer(
                &member.key,
                member.serial,
                &self.localized(&member.context),
                above,
            );
            let bearer = bearer.map_err(at)?;
            if !member.is_virtual() && !parent.is_virtual() {
                bearers.push(bearer);
            }
        }
        Ok(bearers)
    }
}

/// Refuses a child that states another value than its parent for a setting of the whole session.
fn check_child(child: &Context, parent: &Context) -> Result<()> {
    fn differs<T: PartialEq>(child: &Option<T>, parent: &Option<T>) -> bool {
        child.is_some() && child != parent
    }
    let leaves = [
        ("ietf-dmm-threegpp:imsi", differs(&child.imsi, &parent.imsi)),
        ("kedge:instance", differs(&child.instance, &parent.instance)),
        (
            "kedge:mobile-node",
            differs(&child.mobile_node, &parent.mobile_node),
        ),
        ("kedge:service", differs(&child.service, &parent.service)),
        (
            "kedge:router-solicitations",
            differs(&child.router_solicitations, &parent.router_solicitations),
        ),
    ];
    match leaves.into_iter().find(|(_, differs)| *differs) {
        Some((leaf, _)) => Err(Error::invalid("it differs from the parent's").at(leaf)),
        None => Ok(()),
    }
}
