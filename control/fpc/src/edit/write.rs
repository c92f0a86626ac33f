//! Creating an entity, or merging into one.

use kedge_model::proto::{Action, Context, Descriptor, ErrorType, Instructions, SessionState};
use kedge_model::yang::Path;
use kedge_model::{Error, FPC, Id, Key, Kind, Result, yang};
use prost::Message;
use prost::encoding::string;

use super::Edit;
use super::assign::assign;
use crate::compile::{action_kind, descriptor_kind};
use crate::state::{Administered, Entity};
use crate::view::select::Selected;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Create,
    Update,
    /// Creates the entity or updates it, as an edit of the data tree does.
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

/// The type of a descriptor or an action follows from its value. The draft defines hardly any
/// identities for them, so clients write what they like.
pub fn write_policy(
    edit: &mut Edit,
    header: &Header<'_>,
    descriptors: Vec<Descriptor>,
    actions: Vec<Action>,
) -> Result<()> {
    let is = |stated: &str, name: &str| stated.rsplit(':').next() == Some(name);
    for mut descriptor in descriptors {
        if descriptor_kind(&descriptor).is_none() && is(descriptor.descriptor_type(), "all-traffic")
        {
            descriptor.all_traffic = Some(true);
        }
        write(edit, header, descriptor, |descriptor| {
            descriptor.descriptor_type = descriptor_kind(descriptor).map(Into::into);
        })?;
    }
    for mut action in actions {
        if action_kind(&action).is_none() {
            action.drop = is(action.action_type(), "drop").then_some(true);
            action.pass = is(action.action_type(), "pass").then_some(true);
        }
        write(edit, header, action, |action| {
            action.action_type = action_kind(action).map(Into::into);
        })?;
    }
    Ok(())
}

/// The stored entity that `key` is to be merged into.
fn base<'e>(edit: &'e Edit, key: &Key, mode: Mode) -> Result<Option<&'e [u8]>> {
    match (edit.state.record(key), mode) {
        (Some(_), Mode::Create) if !edit.options.create_merges => {
            Err(Error::new(ErrorType::AlreadyExists, "it already exists").at(key.path()))
        }
        (None, Mode::Update) => Err(Error::missing("it does not exist").at(key.path())),
        (record, _) => Ok(record.map(|record| &*record.bytes)),
    }
}

pub fn write<E: Administered>(
    edit: &mut Edit,
    header: &Header<'_>,
    mut entity: E,
    finish: fn(&mut E),
) -> Result<()> {
    let key = entity.key(header.tenant);
    *entity.admin() = entity.admin().or(header.admin_state);
    if let Some(base) = base(edit, &key, header.mode)? {
        entity = yang::decode(&yang::merge_encoded::<E>(base, &entity.encode_to_vec()));
    }
    finish(&mut entity);
    edit.put(key, &entity);
    Ok(())
}

/// Returns each context's id, with what its command set asked for. Values are assigned after
/// all are written, so that none is given out that a later context states.
pub fn write_contexts<'a>(
    edit: &mut Edit,
    contexts: impl Iterator<Item = (&'a Header<'a>, Context)>,
) -> Result<Vec<Context>> {
    let (mut replies, mut commands) = (Vec::with_capacity(contexts.size_hint().0), Vec::new());
    edit.state.reserve(replies.capacity());
    for (header, mut context) in contexts {
        edit.tx.step();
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
        let context = merge_context(edit, header, &key, context)?;
        replies.push(Context {
            context_id: context.context_id.clone(),
            ..Context::default()
        });
        edit.state.put_context(&mut edit.tx.claims, key, context);
    }
    for (position, key, own, of_operation) in commands {
        edit.tx.step();
        let assigned = assign(edit, &key, own.as_deref(), of_operation);
        if let Some(assigned) = assigned.map_err(|error| error.at(key.path()))? {
            replies[position] = assigned;
        }
    }
    Ok(replies)
}

fn merge_context(
    edit: &Edit,
    header: &Header<'_>,
    key: &Key,
    mut context: Context,
) -> Result<Context> {
    for dpn in context.dpns.iter().filter(|_| edit.site.is_some()) {
        let known = edit.compiler().check_dpn(&key.tenant, dpn.dpn_id());
        known.map_err(|error| {
            error
                .at_entry("dpns", "dpn-id", dpn.dpn_id())
                .at(key.path())
        })?;
    }
    context.admin_state = context.admin_state.or(header.admin_state);
    context.session_state = context.session_state.or(header.session_state);
    if let Some(base) = base(edit, key, header.mode)? {
        // Merging the encoded forms is quicker, and enough unless `patched` has something to remove.
        let merge = || {
            yang::decode(&yang::merge_encoded::<Context>(
                base,
                &context.encode_to_vec(),
            ))
        };
        let merged: Option<Context> = context.remove.is_empty().then(merge);
        context = match merged.filter(|merged| merged.cloned_from.is_none()) {
            Some(merged) => merged,
            None => patched(yang::decode(base), context).map_err(|error| error.at(key.path()))?,
        };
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

/// Deletes entities, or nodes within them. Deleting a parent context deletes its children.
pub fn delete(edit: &mut Edit, selected: Vec<Selected>) -> Result<()> {
    edit.state.reserve(selected.len());
    for Selected { key, below } in selected {
        edit.tx.step();
        // It may have gone with its parent.
        let Some(record) = edit.state.record(&key) else {
            continue;
        };
        let Some(below) = below else {
            if key.kind == Kind::Context {
                for child in Vec::from_iter(edit.state.children(&key).cloned()) {
                    edit.remove(child);
                }
            }
            edit.remove(key);
            continue;
        };
        let rest = below
            .delete_encoded(&record.bytes)
            .map_err(|error| error.at(key.path()))?;
        let mut id = Vec::new();
        string::encode(1, &key.id.to_string(), &mut id);
        if !rest.starts_with(&id) {
            return Err(Error::invalid("a key cannot be deleted")
                .at(below)
                .at(key.path()));
        }
        edit.put_encoded(key, rest);
    }
    Ok(())
}
