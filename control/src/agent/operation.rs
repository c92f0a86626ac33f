//! One operation: create, update, query or delete (§5.1.1).

use foldhash::HashSet;

use super::Agent;
use super::derive::Work;
use crate::compile::{action_kind, descriptor_kind};
use crate::model::{Administered, Entity, Id, Key, Kind, Link};
use crate::proto::{
    Action, ConfigureReply, ConfigureRequest, Context, Descriptor, ErrorType, Instructions, OpType,
    Outcome, RefScope, SessionState, Target, Vport,
};
use crate::request::CONFIGURE;
use crate::yang::{self, Path};
use crate::{Error, FPC, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Create,
    Update,
    /// Either, as in an edit of the data tree.
    Merge,
}

/// What a request says about all of its entities.
pub struct Header<'a> {
    pub tenant: &'a Id,
    pub mode: Mode,
    pub admin_state: Option<i32>,
    pub session_state: Option<i32>,
    pub instructions: Option<Instructions>,
}

impl ConfigureRequest {
    /// The key of each entity in the body, and its links if `with_links`.
    fn entities(&self, tenant: &Id, with_links: bool) -> Vec<(Key, Vec<Link>)> {
        let mut all = Vec::new();
        macro_rules! add {
            ($($list:ident)*) => {$(all.extend(self.$list.iter().map(|entity| {
                let links = with_links.then(|| entity.links(tenant));
                (entity.key(tenant), links.unwrap_or_default())
            }));)*};
        }
        add!(descriptors actions policies policy_groups ports contexts);
        all
    }

    /// §5.1.1.5: a reference is looked for no further than the client says. The topology is never
    /// in an operation, and so is always in scope.
    fn check_scope(&self, tenant: &Id, bundle: Option<&mut HashSet<Key>>) -> Result<()> {
        let scope = self.op_ref_scope();
        let is_limited = matches!(scope, RefScope::None | RefScope::Op | RefScope::Bundle);
        if !is_limited && bundle.is_none() {
            return Ok(());
        }
        if scope == RefScope::None && !self.clones.is_empty() {
            let error = Error::invalid("a clone refers to its source, so it cannot be none");
            return Err(error.at("op-ref-scope").at(CONFIGURE));
        }
        let entities = self.entities(tenant, is_limited);
        let clones = self.clones.iter().flat_map(|clone| {
            [Kind::Context, Kind::Vport].map(|kind| Key::new(tenant, kind, clone.entity()))
        });
        let own: HashSet<_> = entities
            .iter()
            .map(|(key, _)| key.clone())
            .chain(clones)
            .collect();
        let is_in_scope = |to: &Key| match scope {
            _ if to.kind == Kind::DpnGroup => true,
            RefScope::None => false,
            RefScope::Bundle if bundle.as_ref().is_some_and(|all| all.contains(to)) => true,
            _ => own.contains(to),
        };
        for (key, links) in &entities {
            for link in links {
                if let Link::Entity(to) | Link::CopyTo(to) = link
                    && !is_in_scope(to)
                    && !to.id.is_empty()
                {
                    let cause = format!("{to} is outside the operation's op-ref-scope");
                    return Err(Error::missing(cause).at(key.path()));
                }
            }
        }
        bundle
            .into_iter()
            .for_each(|all| all.extend(own.iter().cloned()));
        Ok(())
    }
}

impl Agent {
    /// `bundle` has the entities of the bundle's earlier operations.
    pub(super) fn operate(
        &mut self,
        tenant: &Id,
        op: ConfigureRequest,
        bundle: Option<&mut HashSet<Key>>,
    ) -> Result<ConfigureReply> {
        let misplaced = |leaf| {
            Err(Error::invalid("this op-type takes none")
                .at(leaf)
                .at(CONFIGURE))
        };
        let mut reply = ConfigureReply::default();
        reply.set_result(Outcome::Ok);
        match op.op_type() {
            OpType::Unspecified => {
                let error = Error::missing("it must be create, update, query or delete");
                return Err(error.at("op-type").at(CONFIGURE));
            }
            OpType::Create | OpType::Update if !op.targets.is_empty() => {
                return misplaced("targets");
            }
            OpType::Query | OpType::Delete if !op.clones.is_empty() => return misplaced("clones"),
            OpType::Create | OpType::Update => {
                op.check_scope(tenant, bundle)?;
                self.write_body(tenant, op, &mut reply)?;
            }
            op_type @ (OpType::Query | OpType::Delete) => {
                let is_query = op_type == OpType::Query;
                // §5.1.1.1: whole entities may stand for their names.
                let named = op.entities(tenant, false).into_iter().map(|(key, _)| key);
                let named: Vec<_> = named.collect();
                if op.targets.is_empty() && named.is_empty() {
                    return Err(Error::missing("there are none").at("targets").at(CONFIGURE));
                }
                let selected = self.select_targets(tenant, &op.targets, &named, is_query)?;
                match is_query {
                    true => reply.found = Some(self.read(&selected, true)?.into()),
                    false => self.delete(selected)?,
                }
                reply.targets = op.targets;
                reply.targets.extend(named.iter().map(|key| Target {
                    target: Some(key.id.to_string()),
                    dpn_id: None,
                }));
            }
        }
        self.derive(Work::default())?;
        Ok(reply)
    }

    fn write_body(
        &mut self,
        tenant: &Id,
        mut op: ConfigureRequest,
        reply: &mut ConfigureReply,
    ) -> Result<()> {
        let header = Header {
            tenant,
            mode: if op.op_type() == OpType::Create {
                Mode::Create
            } else {
                Mode::Update
            },
            admin_state: op.admin_state,
            session_state: op.session_state,
            instructions: op.instructions.take(),
        };
        let clones = self.make_clones(&header, &mut op)?;
        self.write_policy(&header, op.descriptors, op.actions)?;
        for policy in op.policies {
            self.write(&header, policy, |_| {})?;
        }
        for group in op.policy_groups {
            self.write(&header, group, |_| {})?;
        }
        let of_clone = Header {
            mode: Mode::Create,
            instructions: header.instructions.clone(),
            ..header
        };
        let ports = clones.ports.into_iter().map(|port| (&of_clone, port));
        for (header, port) in ports.chain(op.ports.into_iter().map(|port| (&header, port))) {
            reply.ports.push(Vport {
                vport_id: port.vport_id.clone(),
                ..Vport::default()
            });
            self.write(header, port, |_| {})?;
        }
        let contexts = clones
            .contexts
            .into_iter()
            .map(|context| (&of_clone, context));
        let contexts = contexts.chain(op.contexts.into_iter().map(|context| (&header, context)));
        reply.contexts = self.write_contexts(contexts)?;
        Ok(())
    }

    /// The type of a descriptor or an action follows from its value. The draft defines hardly any
    /// identities for them, so clients write what they like.
    pub(super) fn write_policy(
        &mut self,
        header: &Header<'_>,
        descriptors: Vec<Descriptor>,
        actions: Vec<Action>,
    ) -> Result<()> {
        let is = |stated: &str, name: &str| stated.rsplit(':').next() == Some(name);
        for mut descriptor in descriptors {
            if descriptor_kind(&descriptor).is_none()
                && is(descriptor.descriptor_type(), "all-traffic")
            {
                descriptor.all_traffic = Some(true);
            }
            self.write(header, descriptor, |descriptor| {
                descriptor.descriptor_type = descriptor_kind(descriptor).map(Into::into);
            })?;
        }
        for mut action in actions {
            if action_kind(&action).is_none() {
                action.drop = is(action.action_type(), "drop").then_some(true);
                action.pass = is(action.action_type(), "pass").then_some(true);
            }
            self.write(header, action, |action| {
                action.action_type = action_kind(action).map(Into::into);
            })?;
        }
        Ok(())
    }

    /// The stored entity that `key` is to be merged into.
    fn base(&self, key: &Key, mode: Mode) -> Result<Option<&[u8]>> {
        match (self.state.record(key), mode) {
            (Some(_), Mode::Create) => {
                Err(Error::new(ErrorType::AlreadyExists, "it already exists").at(key.path()))
            }
            (None, Mode::Update) => Err(Error::missing("it does not exist").at(key.path())),
            (record, _) => Ok(record.map(|record| &*record.bytes)),
        }
    }

    pub(super) fn write<E: Administered>(
        &mut self,
        header: &Header<'_>,
        mut entity: E,
        finish: fn(&mut E),
    ) -> Result<()> {
        let key = entity.key(header.tenant);
        *entity.admin() = entity.admin().or(header.admin_state);
        if let Some(base) = self.base(&key, header.mode)? {
            entity = yang::decode(&yang::merge_encoded::<E>(base, &entity.encode_to_vec()));
        }
        finish(&mut entity);
        self.state.put(key, &entity);
        Ok(())
    }

    /// Returns each context's id, with what its command set asked for. Values are assigned after
    /// all are written, so that none is given out that a later context states.
    pub(super) fn write_contexts<'a>(
        &mut self,
        contexts: impl Iterator<Item = (&'a Header<'a>, Context)>,
    ) -> Result<Vec<Context>> {
        let (mut replies, mut commands) = (Vec::with_capacity(contexts.size_hint().0), Vec::new());
        for (header, mut context) in contexts {
            let key = context.key(header.tenant);
            let own = context.instructions.take();
            if own.is_some() || header.instructions.is_some() {
                commands.push((
                    replies.len(),
                    key.clone(),
                    own,
                    header.instructions.as_ref(),
                ));
            }
            let mut context = self.merge_context(header, &key, context)?;
            self.state.put(key, &context);
            replies.push(Context {
                context_id: context.context_id.take(),
                ..Context::default()
            });
        }
        for (position, key, own, of_operation) in commands {
            let assigned = self.assign(&key, own.as_ref(), of_operation);
            if let Some(assigned) = assigned.map_err(|error| error.at(key.path()))? {
                replies[position] = assigned;
            }
        }
        Ok(replies)
    }

    fn merge_context(
        &self,
        header: &Header<'_>,
        key: &Key,
        mut context: Context,
    ) -> Result<Context> {
        context.admin_state = context.admin_state.or(header.admin_state);
        context.session_state = context.session_state.or(header.session_state);
        if let Some(base) = self.base(key, header.mode)? {
            context = patched(yang::decode(base), context).map_err(|error| error.at(key.path()))?;
        } else if !context.remove.is_empty() {
            let error = Error::invalid("a new context has nothing to remove");
            return Err(error.at("kedge:remove").at(key.path()));
        }
        context.parent_context.take_if(|parent| parent.is_empty());
        if context.session_state() != SessionState::Incomplete {
            context.cloned_from = None;
        }
        Ok(context)
    }
}

/// Removes what `patch` says to remove, where it exists, and merges the rest. In a clone, stated
/// prefixes and vports replace those that were copied.
pub fn patched(mut base: Context, mut patch: Context) -> Result<Context> {
    for path in std::mem::take(&mut patch.remove) {
        let path = Path::parse::<Context>(&path, FPC)?;
        if path
            .steps()
            .next()
            .is_none_or(|(name, _)| name == "context-id")
        {
            return Err(Error::invalid("the context itself cannot be removed").at("kedge:remove"));
        }
        if path.get(&base).is_some() {
            base = path.delete(&base)?;
        }
    }
    if base.cloned_from.is_some() {
        base.delegated_ip_prefixes
            .retain(|_| patch.delegated_ip_prefixes.is_empty());
        base.vports.retain(|_| patch.vports.is_empty());
    }
    Ok(yang::merge(&base, &patch))
}
